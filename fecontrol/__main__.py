"""`python -m fecontrol` is the `fecontrol` command."""

import sys

from fecontrol.cli import main

sys.exit(main())
