"""`python -m tajax`."""

import sys

from tajax._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
