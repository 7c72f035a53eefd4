"""`python -m shieldgym`."""

import sys

from shieldgym.cli import main

sys.exit(main())
