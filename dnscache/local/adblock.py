"""Adblock rules, as far as a name alone can decide them. AdGuard's DNS filters are the model."""

import re
from functools import lru_cache

from dnscache.errors import quoted
from dnscache.local.rules import Action, BlockRules, Reach, Rule
from dnscache.local.words import listed_name
from dnscache.wire import names

# The groups are: the mark of an exception, the start, a mark for "below", the name, the end, the modifiers.
_RULE = re.compile(r"(@@|)(\|\||\||://|)(\*\.|\.|)([^|^$]++)(\^\|?|\||)(?:\$(.+))?")
_GLOB = re.compile(r"[0-9A-Za-z_.*-]{3,253}")
# What may come before the text of a rule, in a name with a dot put before it.
_GLOB_STARTS = {"||": "*.", "|": ".", "://": ".", "": ".*"}


def add_adblock_rule(word: str, rules: BlockRules, path: str) -> None:
    """Read a rule such as ||ads.example^. Raises ValueError."""
    if not (match := _RULE.fullmatch(word)):
        raise _not_for_a_name(word)
    exception, start, below, text, end, modifiers = match.groups()
    rule = _plain_rule(exception, start, below, end)
    is_open_ended = not end and text.endswith(".")
    # With no mark at its start, a rule also matches from the middle of a label. Exceptions for hosts
    # such as 1f3-probe.cdn.example rely on that. For a block or a whole site, it would hit strangers.
    starts_anywhere = exception and not start and not below and text.count(".") > 1
    if "*" in text or is_open_ended or starts_anywhere:
        text = f"{text}*" if is_open_ended else text.removesuffix(".")
        name = fixed_end(text if start or below else f"*{text}")
        # A block is tried on every query below its fixed end, but an exception only on blocked names.
        if not _GLOB.fullmatch(text) or len(names.labels(name)) < (0 if exception else 2):
            raise _not_for_a_name(word)
        if len(text.replace("*", "")) < 3:
            raise ValueError(f"{quoted(word)} would cover nearly every name")
        rule = rule._replace(reach=Reach.BELOW, glob=f"{_GLOB_STARTS[start]}{below}{text}".lower())
    else:
        name = listed_name(text)
        if "." not in text.rstrip(".") and "^" not in end:  # It is more likely a piece of a URL.
            raise ValueError(f"{quoted(word)} is not a full domain name")
    if modifiers:
        rule, cancels = _modified(rule, modifiers.lower(), word)
        if cancels:
            return rules.cancel(name, rule)
    return rules.add(name, rule, path)


def fixed_end(glob: str) -> bytes:
    """The whole labels after the last * of a pattern. Raises ValueError."""
    labels = glob.rpartition("*")[2].partition(".")[2]
    return listed_name(labels) if labels else names.ROOT


@lru_cache(maxsize=128)
def _plain_rule(exception: str, start: str, below: str, end: str) -> Rule:
    reach = Reach.BELOW if below else Reach.SUBTREE if start in ("||", "") else Reach.NAME
    return Rule(Action.EXEMPT if exception else Action.BLOCK, reach, spelling=start + below + end)


def _modified(rule: Rule, modifiers: str, word: str) -> tuple[Rule, bool]:
    """Return the rule that the modifiers make, and whether the line switches that rule off."""
    cancels = False
    for modifier in modifiers.split(","):
        if modifier == "important":
            rule = rule._replace(is_important=True)
        elif modifier == "badfilter":
            cancels = True
        elif modifier.startswith("denyallow="):
            rule = rule._replace(spared=frozenset(map(listed_name, modifier.partition("=")[2].split("|"))))
        elif modifier != "all":
            raise _not_for_a_name(word)
    return rule, cancels


def _not_for_a_name(word: str) -> ValueError:
    return ValueError(f"{quoted(word)} is not a rule for a whole name, such as ||ads.example^")
