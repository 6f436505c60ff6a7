"""`python -m jaxgb` is the `jaxgb` command."""

import sys

from .cli import main

sys.exit(main())
