"""`python -m lcopt` is the `lcopt` command."""

import sys

from lcopt.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
