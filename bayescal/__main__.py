"""`python -m bayescal` is the same as the `bayescal` command."""

import sys

from bayescal.cli import main

if __name__ == "__main__":
    sys.exit(main())
