"""Print the OpenAPI document: `python -m msc_service.api > openapi/openapi.json`."""

import json

from msc_service.api.app import create_app

if __name__ == "__main__":
    print(json.dumps(create_app().openapi(), indent=2))
