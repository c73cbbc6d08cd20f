"""`python -m jaxshrink`."""

import sys

from jaxshrink.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
