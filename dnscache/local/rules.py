"""What block lists say about names, whichever form they were written in.

Lists know two ways to let a name through. An Adblock exception lifts every block of the name, however exact.
In dnsmasq, Unbound and policy zones the most exact rule wins, so a block may lie inside a part that passes.
"""

from enum import IntEnum
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import NamedTuple

from dnscache.wire import names

# Each query below a name tries all the rules of that name.
MAX_RULES_OF_A_NAME = 1000


class Action(IntEnum):
    """What a rule does with the names that it covers."""

    PASS = 0  # Lifts the blocks that are less exact.
    BLOCK = 1
    EXEMPT = 2  # Lifts all blocks.


class Reach(IntEnum):
    """Which names a rule covers, from the least exact to the most."""

    SUBTREE = 0
    BELOW = 1
    NAME = 2


class Rule(NamedTuple):
    """One line of a list. Its name is left out, so that the names of a long list can share it."""

    action: Action
    reach: Reach
    address: bytes = b""  # The answer, if the line gives one.
    is_redirect: bool = False  # It answers with the addresses that other lines give its name.
    is_important: bool = False
    glob: str = ""  # It covers only names that match this, once a dot is put before them.
    spared: frozenset[bytes] = frozenset()  # It does not cover these names, nor those below them.
    spelling: str = ""  # The marks around an Adblock rule, which $badfilter has to repeat.


# The file that blocks a name, and the addresses other than 0.0.0.0 and :: that it answers with.
Block = tuple[str, list[bytes]]
_Match = tuple[bytes, Rule, str]  # The name that a rule is kept under, the rule and its file.
_Entries = tuple[tuple[Rule, str], ...]  # Each rule with its file.


class BlockRules:
    """The rules of all lists. The names that it is asked about must be in lower case."""

    def __init__(self) -> None:
        self._entries: dict[bytes, _Entries] = {}
        self._cancelled: set[tuple[bytes, Rule]] = set()

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, name: bytes, rule: Rule, path: str) -> None:
        """Add a rule for a lower-case name. Raises ValueError if the name has too many."""
        self._entries[name] = _extended(self._entries.get(name, ()), rule, path)

    def cancel(self, name: bytes, rule: Rule) -> None:
        """Switch a rule off, in whichever file it stands, before or after this."""
        self._cancelled.add((name, rule))

    def block_for(self, name: bytes, by_hosts_line: Block | None) -> Block | None:
        """Return what blocks a name once exceptions are applied: a rule, or else the given hosts line."""
        matches: list[_Match] = []
        exceptions: list[_Match] = []  # These are tried only if there is a block to lift.
        for owner in names.suffixes(name):
            for rule, path in self._entries.get(owner, ()):
                if self._cancelled and (owner, rule) in self._cancelled:
                    continue
                if rule.action is Action.EXEMPT:
                    exceptions.append((owner, rule, path))
                elif _covers(rule, owner, name):
                    matches.append((owner, rule, path))
        if len(matches) > 1:
            best = max(map(_rank, matches))
            matches = [match for match in matches if _rank(match) == best]
        block, is_important = by_hosts_line, False
        if matches and (rule := matches[0][1]).action is Action.BLOCK:
            block, is_important = (matches[0][2], self._addresses(matches)), rule.is_important
        for owner, rule, _ in exceptions if block else ():
            if (rule.is_important or not is_important) and _covers(rule, owner, name):
                return None
        return block

    def _addresses(self, matches: list[_Match]) -> list[bytes]:
        addresses: list[bytes] = []
        for owner, rule, path in matches:
            for giver, _ in self._entries[owner] if rule.is_redirect else ((rule, path),):
                if any(giver.address) and giver.address not in addresses:
                    addresses.append(giver.address)
        return addresses


@lru_cache(maxsize=256)  # Gives all the names of a list the same entries.
def _extended(entries: _Entries, rule: Rule, path: str) -> _Entries:
    if any(rule == known for known, _ in entries):
        return entries
    if len(entries) >= MAX_RULES_OF_A_NAME:
        raise ValueError(f"more than {MAX_RULES_OF_A_NAME:,} rules end in the same domain")
    return (*entries, (rule, path))


def _covers(rule: Rule, owner: bytes, name: bytes) -> bool:
    if rule.reach is (Reach.BELOW if name == owner else Reach.NAME):
        return False
    if rule.spared and names.longest_suffix(name, rule.spared):
        return False
    return not rule.glob or fnmatchcase(f".{names.to_text(name)}", rule.glob)


def _rank(match: _Match) -> tuple[int, ...]:
    """Importance counts first, then exactness. As in dnsmasq, an address wins a tie, and then a pass."""
    owner, rule, _ = match
    exactness = len(owner), rule.reach, len(rule.glob)
    return rule.is_important, *exactness, bool(rule.address), rule.action is Action.PASS
