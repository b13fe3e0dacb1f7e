"""The numbers of the DNS protocol, and their names. `Final` lets a compiled build inline them."""

from typing import Final

A: Final = 1
NS: Final = 2
CNAME: Final = 5
SOA: Final = 6
PTR: Final = 12
MX: Final = 15
TXT: Final = 16
SIG: Final = 24
AAAA: Final = 28
DNAME: Final = 39
OPT: Final = 41
DS: Final = 43
RRSIG: Final = 46
NSEC: Final = 47
DNSKEY: Final = 48
NSEC3: Final = 50
TSIG: Final = 250
ANY: Final = 255
SRV: Final = 33
SSHFP: Final = 44
SVCB: Final = 64
HTTPS: Final = 65

IN: Final = 1
ANY_CLASS: Final = 255
QUERY_ONLY_CLASSES: Final = (0, 254, ANY_CLASS)  # No record has one of these. 254 is NONE.
ADDRESS_SIZES: Final = {A: 4, AAAA: 16}

NOERROR: Final = 0
FORMERR: Final = 1
SERVFAIL: Final = 2
NXDOMAIN: Final = 3
NOTIMP: Final = 4
REFUSED: Final = 5
YXDOMAIN: Final = 6
BADVERS: Final = 16
# An upstream's other codes describe our own query, not the client's, and so become SERVFAIL.
RELAYED_RCODES: Final = (NOERROR, NXDOMAIN, NOTIMP, REFUSED, YXDOMAIN)

# Header flags, and the masks of the two fields among them.
QR: Final = 0x8000
AA: Final = 0x0400
TC: Final = 0x0200
RD: Final = 0x0100
RA: Final = 0x0080
AD: Final = 0x0020
CD: Final = 0x0010
OPCODE: Final = 0x7800
RCODE: Final = 0x000F

DO: Final = 0x8000
OPTION_KEEPALIVE: Final = 11
OPTION_PADDING: Final = 12
OPTION_EXTENDED_ERROR: Final = 15
# Extended errors (RFC 8914).
EDE_STALE: Final = 3
EDE_NOT_SUPPORTED: Final = 21
EDE_NO_REACHABLE_AUTHORITY: Final = 22

HEADER_SIZE: Final = 12
PLAIN_UDP_SIZE: Final = 512
EDNS_UDP_SIZE: Final = 1232  # Never fragments, even at the smallest MTU of IPv6.
MAX_MESSAGE_SIZE: Final = 65535

TYPES = {
    "A": 1, "NS": 2, "MD": 3, "MF": 4, "CNAME": 5, "SOA": 6, "MB": 7, "MG": 8, "MR": 9, "NULL": 10,
    "WKS": 11, "PTR": 12, "HINFO": 13, "MINFO": 14, "MX": 15, "TXT": 16, "RP": 17, "AFSDB": 18,
    "X25": 19, "ISDN": 20, "RT": 21, "SIG": 24, "KEY": 25, "PX": 26, "AAAA": 28, "LOC": 29, "NXT": 30,
    "SRV": 33, "NAPTR": 35, "KX": 36, "CERT": 37, "DNAME": 39, "OPT": 41, "APL": 42, "DS": 43,
    "SSHFP": 44, "IPSECKEY": 45, "RRSIG": 46, "NSEC": 47, "DNSKEY": 48, "DHCID": 49, "NSEC3": 50,
    "NSEC3PARAM": 51, "TLSA": 52, "SMIMEA": 53, "HIP": 55, "CDS": 59, "CDNSKEY": 60, "OPENPGPKEY": 61,
    "CSYNC": 62, "ZONEMD": 63, "SVCB": 64, "HTTPS": 65, "SPF": 99, "EUI48": 108, "EUI64": 109,
    "TKEY": 249, "TSIG": 250, "IXFR": 251, "AXFR": 252, "ANY": 255, "URI": 256, "CAA": 257,
    "NSAP": 22, "GPOS": 27, "NINFO": 56, "DSYNC": 66, "NXNAME": 128, "RESINFO": 261, "DLV": 32769,
}  # fmt: skip
CLASSES = {"IN": 1, "CS": 2, "CH": 3, "HS": 4, "NONE": 254, "ANY": 255}
_RCODE_NAMES = {
    0: "NOERROR", 1: "FORMERR", 2: "SERVFAIL", 3: "NXDOMAIN", 4: "NOTIMP", 5: "REFUSED", 6: "YXDOMAIN",
    7: "YXRRSET", 8: "NXRRSET", 9: "NOTAUTH", 10: "NOTZONE", 16: "BADVERS", 23: "BADCOOKIE",
}  # fmt: skip
_TYPE_NAMES = {number: name for name, number in TYPES.items()}
_CLASS_NAMES = {number: name for name, number in CLASSES.items()}


def type_name(number: int) -> str:
    """`MX`, or `TYPE999` for a type with no name."""
    return _TYPE_NAMES.get(number) or f"TYPE{number}"


def class_name(number: int) -> str:
    """`IN`, or `CLASS9` for a class with no name."""
    return _CLASS_NAMES.get(number) or f"CLASS{number}"


def rcode_name(number: int) -> str:
    """`NXDOMAIN`, or `RCODE99` for a code with no name."""
    return _RCODE_NAMES.get(number) or f"RCODE{number}"


def parse_type(text: str) -> int:
    """`MX`, `mx` or `TYPE15`. Raises ValueError."""
    return _parse(text, TYPES, "TYPE")


def parse_class(text: str) -> int:
    """`CH`, `ch` or `CLASS3`. Raises ValueError."""
    return _parse(text, CLASSES, "CLASS")


def is_data_type(number: int) -> bool:
    """False for types that only make sense in a question or in transit, such as ANY and OPT."""
    return number not in (0, OPT) and not 128 <= number <= 255


def _parse(text: str, known: dict[str, int], prefix: str) -> int:
    word = text.strip().upper()
    if word in known:
        return known[word]
    digits = word.removeprefix(prefix)
    if digits != word and digits.isascii() and digits.isdigit() and len(digits) <= 5 and int(digits) < 65536:
        return int(digits)
    raise ValueError(f"unknown record {prefix.lower()} {text!r}")
