"""`python -m eegjax` is the `eegjax` command."""

import sys

from eegjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
