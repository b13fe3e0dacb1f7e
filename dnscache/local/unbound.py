"""The lines of an Unbound configuration that block lists are made of."""

import re

from dnscache.errors import quoted
from dnscache.local.rules import Action, BlockRules, Reach, Rule
from dnscache.local.words import answer_address, listed_name

UNBOUND_LINE = re.compile(r"(?i)\s*+(?:server|view|local-zone|local-data):")

# One line may have several of these.
_STATEMENT = re.compile(
    r"""(?ix) \s*+ (?:
        (?P<clause> server | view ):
        | local-zone: \s*+ ["']? (?P<zone> [^\s"']++ ) ["']? \s++ ["']? (?P<type> \w++ ) ["']?
        | local-data: \s*+ ["'] \s*+ (?P<name> [^\s"']++ ) (?: \s++ (?: [0-9]\w*+ | IN ) ){0,2}
          \s++ (?: A | AAAA ) \s++ (?P<address> [^\s"']++ ) \s*+ ["']
    )"""
)
_BLOCKING = (
    "deny refuse static inform_deny always_deny always_refuse always_nxdomain always_nodata always_null"
)
_PASSING = "transparent typetransparent always_transparent inform"
_ZONE_TYPES = {
    **dict.fromkeys(_BLOCKING.split(), Rule(Action.BLOCK, Reach.SUBTREE)),
    **dict.fromkeys(_PASSING.split(), Rule(Action.PASS, Reach.SUBTREE)),
    **dict.fromkeys(("redirect", "inform_redirect"), Rule(Action.BLOCK, Reach.SUBTREE, is_redirect=True)),
}


class UnboundReader:
    """Reads the lines of one file."""

    def __init__(self, rules: BlockRules, path: str) -> None:
        self._rules, self._path = rules, path
        self._is_in_view = False

    def read(self, text: str) -> int:
        """Read a line without its comment, and count its names. Raises ValueError."""
        count, start, end = 0, 0, len(text.rstrip())
        while start < end:
            if not (statement := _STATEMENT.match(text, start)):
                raise ValueError(
                    f"{quoted(text[start:end].strip())} is neither a local-zone with its type "
                    "nor local-data with an address"
                )
            start = statement.end()
            if clause := statement["clause"]:
                self._is_in_view = clause.lower() == "view"
            elif self._is_in_view:
                raise ValueError("this line is in a view, so it is meant for some clients only")
            else:
                self._rules.add(*_rule_of(statement), self._path)
                count += 1
        return count


def _rule_of(statement: re.Match[str]) -> tuple[bytes, Rule]:
    if name := statement["name"]:
        return listed_name(name), Rule(Action.BLOCK, Reach.NAME, answer_address(statement["address"]))
    if (rule := _ZONE_TYPES.get(statement["type"].lower())) is None:
        raise ValueError(f"a local-zone of the type {quoted(statement['type'])} neither blocks nor unblocks")
    return listed_name(statement["zone"]), rule
