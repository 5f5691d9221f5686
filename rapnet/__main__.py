"""`python -m rapnet`."""

import sys

from rapnet.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
