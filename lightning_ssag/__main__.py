"""`python -m lightning_ssag`."""

import sys

from lightning_ssag.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
