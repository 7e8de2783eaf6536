"""`python -m pipeline` is the `driftline` command."""

import sys

from pipeline.cli import main

sys.exit(main())
