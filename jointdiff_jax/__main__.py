"""`python -m jointdiff_jax` is the command `jointdiff`, also in a clone that is not installed."""

import sys

from jointdiff_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
