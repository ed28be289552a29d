"""The settings, from flags first and the environment second."""

from argparse import Namespace

from pydantic import ValidationError

from msc_dbscan import InvalidParameterError
from msc_service.cli._parser import flag, given
from msc_service.settings import Settings


def load_settings(arguments: Namespace) -> Settings:
    flags = given(arguments, Settings)
    try:
        return Settings(**flags)
    except ValidationError as error:
        # The value is left out of the message, since it may be an API key.
        problem = error.errors()[0]
        reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
        if not problem["loc"]:
            raise InvalidParameterError(f"Invalid settings: {reason}.") from None
        name = str(problem["loc"][0])
        origin = flag(name) if name in flags else f"MSC_{name.upper()}"
        raise InvalidParameterError(f"Invalid {origin}: {reason}.") from None
