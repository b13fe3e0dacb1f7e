"""dnscache dnssec keygen|sign|verify|ds"""

import argparse
import re
import time
from datetime import UTC, datetime

from dnscache.cli.parser import Parser
from dnscache.errors import needs_extra, printable, quoted
from dnscache.text.units import parse_duration

_USAGE = "dnscache dnssec keygen|sign|verify|ds ..."
_OPERATIONS = """\
operations:
  keygen ZONE       make a key pair, in BIND's files K*.key and K*.private
  sign FILE KEY...  print the records of a zone-format file with their signatures
  verify FILE       check the signatures in a zone-format file
  ds FILE           print the DS records for the DNSKEYs in a zone-format file

Each operation has its own --help."""
_TIMES = "A TIME is YYYYMMDDHHMMSS or ISO 8601 (both UTC by default), a Unix time, or from now: +30d, +12h."
_END_OF_TIME = 2**32


def make_parser() -> Parser:
    """Return the parser of `dnscache dnssec`, which only chooses the operation."""
    parser = Parser("dnscache dnssec", "Work with DNSSEC keys and signatures.", _USAGE, _OPERATIONS)
    parser.add_argument("operation", choices=_RUNNERS, metavar="OPERATION", help=argparse.SUPPRESS)
    return parser


def make_operation_parsers() -> dict[str, Parser]:
    """Return the parser of each operation. None of them needs the `dnssec` extra."""
    keygen = Parser("dnscache dnssec keygen", "Make a key pair, and print its path without the ending.")
    keygen.add_argument("zone", metavar="ZONE", help="the zone that the key is for")
    keygen.add_argument(
        "--algorithm",
        default="ECDSAP256SHA256",
        metavar="NAME",
        help="RSASHA256, RSASHA512, ECDSAP256SHA256 (the default), ECDSAP384SHA384 or ED25519",
    )
    keygen.add_argument("--ksk", action="store_true", help="make a key-signing key, not a zone-signing key")
    keygen.add_argument("--bits", type=int, metavar="N", help="size of an RSA key (default: 2048)")
    keygen.add_argument("--directory", default=".", metavar="DIR", help="where to write (default: here)")

    sign = _file_parser("sign", "Print the records of FILE, each RRset with new signatures.", _TIMES)
    sign.add_argument("keys", nargs="+", metavar="KEY", help="a K*.key or K*.private file")
    sign.add_argument("--inception", type=_parse_time, metavar="TIME", help="default: an hour ago")
    sign.add_argument(
        "--expiration", type=_parse_time, metavar="TIME", help="default: 30 days after --inception or now"
    )

    verify = _file_parser("verify", "Check that each RRset of FILE has a valid signature.", _TIMES)
    verify.add_argument(
        "--key",
        action="append",
        default=[],
        metavar="FILE",
        help="trust the DNSKEYs in this file, not those beside the records; may be repeated",
    )
    verify.add_argument("--at", type=_parse_time, metavar="TIME", help="check as of this time (default: now)")

    ds = _file_parser("ds", "Print the DS records for the DNSKEYs in FILE.")
    ds.add_argument("--digest", default="SHA256", metavar="NAME", help="SHA256 (the default) or SHA384")
    ds.add_argument("--ksk", action="store_true", help="only for the key-signing keys")
    return {"keygen": keygen, "sign": sign, "verify": verify, "ds": ds}


def run(arguments: list[str]) -> int:
    """Run one operation, and return the exit status."""
    operation = make_parser().parse_args(arguments[:1]).operation
    options = make_operation_parsers()[operation].parse_intermixed_args(arguments[1:])
    with needs_extra("dnssec", "dnscache dnssec"):
        return _RUNNERS[operation](options)


def _keygen(options: argparse.Namespace) -> int:
    from dnscache.dnssec import generate_key, save_key

    key = generate_key(options.zone, options.algorithm, ksk=options.ksk, bits=options.bits)
    print(printable(str(save_key(key, options.directory))))
    return 0


def _sign(options: argparse.Namespace) -> int:
    from dnscache.dnssec.file_operations import sign_file

    rrsets = sign_file(options.file, options.origin, options.keys, options.inception, options.expiration)
    for rrset in rrsets:
        print(rrset.to_text())
    return 0


def _verify(options: argparse.Namespace) -> int:
    from dnscache.dnssec.file_operations import verify_file

    findings = verify_file(options.file, options.origin, options.key, options.at)
    for finding in findings:
        print(printable(f"{finding.rrset}: {'valid' if finding.valid else 'FAILED'}: {finding.detail}"))
    return 0 if all(finding.valid for finding in findings) else 1


def _ds(options: argparse.Namespace) -> int:
    from dnscache.dnssec.file_operations import ds_for_file

    for rrset in ds_for_file(options.file, options.origin, options.digest, options.ksk):
        for ds in rrset:
            print(f"{rrset.name} IN DS {ds.to_text(chunksize=0).upper()}")
    return 0


_RUNNERS = {"keygen": _keygen, "sign": _sign, "verify": _verify, "ds": _ds}


def _file_parser(operation: str, description: str, epilog: str | None = None) -> Parser:
    parser = Parser(f"dnscache dnssec {operation}", description, epilog=epilog)
    parser.add_argument("file", metavar="FILE", help="records in zone format")
    parser.add_argument("--origin", metavar="ZONE", help="completes the relative names in FILE")
    return parser


def _parse_time(text: str) -> float:
    text = text.strip()
    if re.fullmatch(r"\d{9,10}", text):  # Eight digits are a date.
        return int(text)
    try:
        if text.startswith(("+", "-")):
            return time.time() + int(f"{text[0]}1") * parse_duration(text[1:], _END_OF_TIME)
        moment = datetime.fromisoformat(re.sub(r"\A(\d{8})(\d{6})\Z", r"\1T\2", text.upper()))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{quoted(text)} is not a time: write it as 20300131120000, 2030-01-31 or +30d"
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
