"""`python -m kfjax`, which is the `kfjax` command."""

import sys

from kfjax._cli import main

if __name__ == "__main__":
    sys.exit(main())
