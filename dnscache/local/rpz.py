"""Response policy zones (RPZ): block lists that are written as zone files.

They are read here line by line, and not as zones are, because a bad line must not refuse a whole list.
A wildcard covers every name below it. In a real zone, each other name in between would hide a part of it.
"""

import re

from dnscache.errors import quoted
from dnscache.local.rules import Action, BlockRules, Reach, Rule
from dnscache.local.words import answer_address, listed_name

# A policy zone writes its actions as aliases for these names.
ACTIONS = {
    ".": Action.BLOCK,
    "*.": Action.BLOCK,
    "rpz-drop.": Action.BLOCK,
    "rpz-passthru.": Action.PASS,
}
# A name that ends in one of these stands for an address or a name server.
OTHER_TRIGGERS = ("rpz-ip", "rpz-nsip", "rpz-nsdname", "rpz-client-ip")

_TTL_AND_CLASS = r"(?:(?:[0-9]++(?:[smhdw][0-9]*+)*+|IN)\s++){0,2}"
_TYPE_AND_DATA = rf"{_TTL_AND_CLASS}(?P<type>CNAME|AAAA|A|SOA|NS)\s++(?P<data>\S++)"
_RECORD = re.compile(rf"(?i)\s*+(?P<name>\S++)\s++{_TYPE_AND_DATA}")
_RECORD_WITHOUT_NAME = re.compile(rf"(?i)\s++(?P<name>){_TYPE_AND_DATA}")
_DIRECTIVE = re.compile(r"(?i)\s*+\$(ORIGIN|TTL)\s++([^\s;]++)")
# Lists that were converted from others have addresses among their names. Such a line is no hosts line.
RULE_FOR_AN_ADDRESS = re.compile(
    rf"\s*+\S++\s++(?i:{_TTL_AND_CLASS})(?:(?i:CNAME\s++(?:\*?|rpz-[a-z-]++)\.)|A\s++0\.0\.0\.0|AAAA\s++::)"
    r"\s*+(?:;|$)"
)


class PolicyZoneReader:
    """Reads the lines of one file. It keeps names as lower-case text without the final dot."""

    def __init__(self, rules: BlockRules, path: str) -> None:
        self._rules, self._path = rules, path
        self._apex = self._owner = ""
        self._origin: str | None = None
        self.is_in_soa = False  # The parentheses of the SOA record are still open.

    def read(self, text: str) -> int | None:
        """Count the names of a line. Return None if it is no line of a zone. Raises ValueError."""
        text = text.partition(";")[0]
        record = _RECORD_WITHOUT_NAME.match(text) or _RECORD.match(text)
        if self.is_in_soa:
            self.is_in_soa = not record and ")" not in text  # A missing ")" must not swallow the list.
            if not record:
                return 0
        if not record:
            self._owner = ""
            return self._read_directive(text)
        name, kind, data = record.groups()
        if name:
            self._owner = self._in_full(name)
        match kind.upper():
            case "SOA":
                self._apex, self.is_in_soa = self._owner, "(" in text and ")" not in text
                self._origin = self._apex if self._origin is None else self._origin
            case "NS":
                pass
            case kind:
                self._add(kind, data.lower())
                return 1
        return 0

    def _read_directive(self, text: str) -> int | None:
        if not (directive := _DIRECTIVE.match(text)):
            return None
        if directive[1].upper() == "ORIGIN":
            self._origin = self._in_full(directive[2])
            self._apex = self._apex or self._origin
        return 0

    def _in_full(self, word: str) -> str:
        if word == "@":
            return self._origin or ""
        if word.endswith(".") or not self._origin:
            return word.lower().removesuffix(".")
        return f"{word.lower()}.{self._origin}"

    def _add(self, kind: str, data: str) -> None:
        trigger = self._owner.removesuffix(f".{self._apex}")
        if not trigger or (self._apex and trigger == self._owner):
            raise ValueError(f"{quoted(self._owner or '@')} is not a name below that of the policy zone")
        if trigger.rpartition(".")[2] in OTHER_TRIGGERS:
            raise ValueError(f"{quoted(trigger)} is about an address or a name server, and not about a name")
        domain = trigger.removeprefix("*.")
        reach = Reach.NAME if domain == trigger else Reach.BELOW
        if kind == "CNAME" and data in ACTIONS:
            rule = Rule(ACTIONS[data], reach)
        elif kind in ("A", "AAAA") and "." in domain and data in ("0.0.0.0", "::", "127.0.0.1", "::1"):
            rule = Rule(Action.BLOCK, reach, answer_address(data))
        else:  # With any other data, the file may well be an ordinary zone.
            raise ValueError(
                f"{quoted(f'{trigger} {kind} {data}')} does not block a domain, as 'CNAME .' does"
            )
        self._rules.add(listed_name(domain), rule, self._path)
