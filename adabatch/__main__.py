"""`python -m adabatch` is the `adabatch` command."""

import sys

from adabatch.cli import main

sys.exit(main())
