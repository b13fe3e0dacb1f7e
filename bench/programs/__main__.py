"""python -m bench.programs DAYS [SERVERS]: the details for the days and servers that match two patterns."""

import re
import sys

from bench import releases
from bench.programs import CASES, measure, report

if not sys.argv[1:]:
    sys.exit(__doc__)
days, servers = [*sys.argv[1:], ""][:2]
for version in releases.COMMITS:
    releases.command(version)
cases = [case for case in CASES if re.search(servers, case[0]) and re.search(days, case[1])]
report.details(measure(cases, at_a_time=4))  # Few enough to leave room for other work.
