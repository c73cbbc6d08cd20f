"""`python -m jaxshrink`."""

import sys

from jaxshrink.app.cli import main

if __name__ == "__main__":
    sys.exit(main())
