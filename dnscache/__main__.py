"""`python -m dnscache` is the same as the `dnscache` command."""

import sys

from dnscache.cli.main import main

sys.exit(main())
