"""Say what a file that could not be used seems to be."""

import re

RPZ = "a response policy zone (RPZ): give it to --hosts"
WEB_PAGE = "a web page or XML: fetch the raw file"
HOSTS = "a hosts file or block list: give it to --hosts"
ZONE = "a zone file: give it to --zone"

# The first pattern that is found decides.
_SIGNS = (
    (r"\A(PK\x03\x04|BZh|.7zXZ|7z\W|\(\W/\W)", "an archive: unpack it first (only gzip is read as it is)"),
    (r"\0", "binary data"),
    (r"\A\s*<", WEB_PAGE),
    (r'\A\s*(\{|\[\s*["{])', "JSON"),
    (r"\sCNAME[ \t]+(\*?\.|rpz-[a-z-]+\.)(\s|$)", RPZ),
    (r"^(trust-anchors|(managed|trusted)-keys)\b", "BIND's bind.keys: write DS or DNSKEY records instead"),
    (r'^zone[ \t]+"', "BIND's named.conf: give the zone files that it names to --zone ORIGIN=FILE"),
    (r"^(address|server|local|trust-anchor)=", "a dnsmasq configuration"),
    (r"^[ \t]{0,40}(server|local-zone|local-data):", "an Unbound configuration"),
    (r"^\$(ORIGIN|TTL)\s|\s(IN[ \t]+(A|AAAA|NS|PTR)|SOA)\s", ZONE),
    (r"^(0\.0\.0\.0|127\.0\.0\.1)[ \t]+\w|^\|\|", HOSTS),
    (r"^https?://", "a list of URLs, which DNS cannot block"),
    (r"^\[Adblock|^[\w.,-]{1,999}##", "an Adblock list for browsers, with no rule for a whole name"),
    (r"^\d+\.\d+\.\d+\.\d+(/\d+)?$", "a list of IP addresses, with no names"),
    (r'^"?[\w.-]{1,255}"?[,;]', "a table with several columns: keep only the names"),
)  # fmt: skip


def guess_format(head: str) -> str | None:
    """Name the format of a file that starts with this text, with the remedy if there is one."""
    return next((name for sign, name in _SIGNS if re.search(sign, head, re.IGNORECASE | re.MULTILINE)), None)
