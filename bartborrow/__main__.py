"""Runs the command line as ``python -m bartborrow``."""

import sys

from bartborrow.cli import main

if __name__ == "__main__":
    sys.exit(main())
