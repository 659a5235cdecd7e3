"""`python -m sdr_app` is the `sounder` command."""

import sys

from sdr_app.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
