"""dnscache doctor [DB]"""

import json
import logging

from dnscache.cli.database import DatabaseParser
from dnscache.doctor.examination import examine
from dnscache.doctor.findings import PROBLEM, Report
from dnscache.doctor.service import find_installed
from dnscache.errors import printable


def make_parser() -> DatabaseParser:
    """The command's arguments."""
    parser = DatabaseParser(
        "dnscache doctor",
        "Check that this machine's DNS goes through dnscache to its upstream, and nowhere else.\n"
        "It changes nothing. The exit status is 1 if there is a problem.",
    )
    parser.add_argument("--json", action="store_true", help="print a JSON object, for scripts")
    return parser


def run(arguments: list[str]) -> int:
    """Print what the checks find, and return the exit status."""
    flags = make_parser().parse_with_database(arguments)
    installed = find_installed(flags.db, flags.config)
    logging.getLogger("dnscache").handlers = []  # The report says all that the probes would log.
    report = examine(flags.db, installed)
    problems = sum(each.status == PROBLEM for found in report.values() for each in found)
    if flags.json:
        checks = [{"check": name, **each._asdict()} for name, found in report.items() for each in found]
        print(json.dumps({"problems": problems, "checks": checks}, indent=2))
    else:
        _print(report, problems)
    return 1 if problems else 0


def _print(report: Report, problems: int) -> None:
    for name, found in report.items():
        for status, text, cure in found:
            print(f"{status.upper() if status == PROBLEM else status:<8} {name:<12} {printable(text)}")
            if cure:
                print(f"{'':<8} {'':<12} cure: {printable(cure)}")
    print(f"\n{problems} problem{'s' * (problems > 1)} found." if problems else "\nNo problem found.")
