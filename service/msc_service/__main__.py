"""`python -m msc_service` is the `msc-dbscan` command."""

import sys

from msc_service.cli import main

if __name__ == "__main__":
    sys.exit(main())
