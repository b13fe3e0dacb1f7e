"""Hosts files and block lists. One file may mix all forms, so each line goes to the reader of its own."""

import logging
import re
from functools import lru_cache

from dnscache.errors import UserError, printable, quoted
from dnscache.formats import guess
from dnscache.local.adblock import add_adblock_rule
from dnscache.local.data import LocalDataBuilder, address_type
from dnscache.local.dnsmasq import DNSMASQ_LINE, add_dnsmasq_line
from dnscache.local.rpz import RULE_FOR_AN_ADDRESS, PolicyZoneReader
from dnscache.local.rules import Action, Reach, Rule
from dnscache.local.unbound import UNBOUND_LINE, UnboundReader
from dnscache.local.words import address_or_none, host_name, listed_name
from dnscache.text.files import TextFile
from dnscache.text.units import DEFAULT_TTL
from dnscache.wire import names
from dnscache.wire.codes import IN, PTR
from dnscache.wire.names import WILDCARD

log = logging.getLogger("dnscache")

MAX_SIZE = 512 << 20
MAX_NAMES = 20_000_000
_MAX_EXCESS_OF_BAD_LINES = 200_000  # Over the number of names. An Adblock list for browsers has many.
_MAX_WARNINGS = 5

_COMMENT = re.compile(r"[#!;/].*")
# In Adblock's example.com##.banner, the # starts no comment: the rule hides a part of a page.
_PAGE_RULE = re.compile(r"[^\s#]++#[@?$%]*+#")
_BLOCK_NAME = Rule(Action.BLOCK, Reach.NAME)
_BLOCK_SUBTREE = Rule(Action.BLOCK, Reach.SUBTREE)
# By the size of the address: the labels that stand for each byte, and the name that they go under.
_REVERSE_TREES = {
    4: ([b"%c%d" % (len(str(byte)), byte) for byte in range(256)], names.from_text("in-addr.arpa")),
    16: ([b"\x01%x\x01%x" % (byte & 15, byte >> 4) for byte in range(256)], names.from_text("ip6.arpa")),
}


def read_hosts(path: str, builder: LocalDataBuilder) -> None:
    """Add what the file says, and warn of its bad lines. Raises UserError if it has only bad ones."""
    file = TextFile(path, MAX_SIZE)
    builder.path = path
    read_line = _LineReader(builder).read
    problems: list[str] = []
    name_count = bad_count = bad_exceptions = expected_names = 0

    def count_ahead(block: str) -> None:
        """Count all words but one for each line. Names that stand alone are bounded by the limit on lines."""
        nonlocal expected_names
        expected_names += len(_COMMENT.sub("", block).split()) - block.count("\n") - 1
        if expected_names > MAX_NAMES:
            raise UserError(f"it has more than {MAX_NAMES:,} names")

    for number, line in enumerate(file.lines(count_ahead), 1):
        try:
            name_count += read_line(line)
        except ValueError as error:
            if (bad_count := bad_count + 1) <= _MAX_WARNINGS:
                problems.append(printable(f"{path}:{number}: {error}"))
            elif line.startswith("@@"):
                bad_exceptions += 1
            if bad_count > name_count + _MAX_EXCESS_OF_BAD_LINES:
                raise _unusable(file, problems[0], "too many lines are bad") from None
        if name_count > MAX_NAMES:
            raise UserError(f"{path}: it has more than {MAX_NAMES:,} names")
    # A page that was saved in place of a list may well have a line that looks like a name.
    if problems and (not name_count or guess.guess_format(file.head[:100]) == guess.WEB_PAGE):
        raise _unusable(file, problems[0], "the file has nothing usable")
    for problem in problems:
        log.warning("warning: %s", problem)
    if bad_count > _MAX_WARNINGS:
        note = f", of which {bad_exceptions} would unblock something" if bad_exceptions else ""
        log.warning("warning: %s: and %d more bad lines%s", path, bad_count - _MAX_WARNINGS, note)
    if not name_count:
        log.warning("warning: %s has no names in it, so it blocks and answers nothing", printable(path))


def _unusable(file: TextFile, first_problem: str, verdict: str) -> UserError:
    format_ = guess.guess_format(file.head)
    if format_ in (None, guess.HOSTS, guess.RPZ):
        return UserError(f"{first_problem}; {verdict} as a hosts file or a block list")
    return UserError(f"{first_problem}; {verdict}, and it seems to be {format_}")


class _LineReader:
    """Reads the lines of one file."""

    def __init__(self, builder: LocalDataBuilder) -> None:
        self._builder = builder
        self._rules, self._path = builder.rules, builder.path
        self._unbound = UnboundReader(self._rules, self._path)
        self._policy_zone = PolicyZoneReader(self._rules, self._path)

    def read(self, line: str) -> int:
        """Return how many names the line has. Raises ValueError."""
        text, has_comment, _ = line.partition("#")
        words = text.split()
        if not words or (first := words[0]).startswith(("!", ";", "//", "[Adblock", "[adblock")):
            return 0
        if has_comment and _PAGE_RULE.match(line.lstrip()):
            raise ValueError(f"{quoted(line)} is a rule for browsers, not for a whole name")
        if self._policy_zone.is_in_soa:
            return self._policy_zone.read(text) or 0
        address = address_or_none(first) if len(words) > 1 else None
        if address and (len(words) == 2 or not RULE_FOR_AN_ADDRESS.match(text)):
            return self._add_addresses(address, words[1:])
        if "=" in text and (dnsmasq_line := DNSMASQ_LINE.fullmatch(line)):
            return add_dnsmasq_line(dnsmasq_line, self._rules, self._path)
        if ":" in first and UNBOUND_LINE.match(text):
            return self._unbound.read(text)
        if len(words) > 1:
            if (count := self._policy_zone.read(text)) is None:
                raise ValueError(f"{quoted(first)} is not an IP address; a line is an address, then names")
            return count
        if "^" in first or first.startswith(("|", "@@", "://")):
            add_adblock_rule(first, self._rules, self._path)
        else:
            self._add_bare_name(first)
        return 1

    def _add_addresses(self, address: bytes, words: list[str]) -> int:
        builder, kind = self._builder, address_type(address)
        wants_pointer = any(address)  # 0.0.0.0 and :: are no host's address.
        for word in words:
            name = host_name(word, "*" if word[:2] in ("*", "*.") and "*" not in word[1:] else "")
            builder.add(name, kind, IN, DEFAULT_TTL, address)
            if wants_pointer and not name.startswith(WILDCARD):
                wants_pointer = False
                if not builder.has(reverse := _reverse_name(address), IN):
                    builder.add(reverse, PTR, IN, DEFAULT_TTL, name)
        return len(words)

    def _add_bare_name(self, word: str) -> None:
        # Those who publish lists of *.name mean the name itself too. Clash's lists write +.name.
        covers_subtree = word.startswith(("*.", "+.", "."))
        text = word.partition(".")[2] if covers_subtree else word
        if "\\." in text:
            raise ValueError(f"{quoted(word)} is a regular expression, not a name")
        name = listed_name(text)
        # One label alone is more likely a stray word or a piece of a URL than a whole top-level domain.
        if "." not in text.rstrip(".") and not word.startswith(("*.", "+.")):
            raise ValueError(f"{quoted(word)} is not a full domain name, and has no address before it")
        self._rules.add(name, _BLOCK_SUBTREE if covers_subtree else _BLOCK_NAME, self._path)


@lru_cache(maxsize=4)
def _reverse_name(address: bytes) -> bytes:
    labels, suffix = _REVERSE_TREES[len(address)]
    return b"".join([labels[byte] for byte in address[::-1]]) + suffix
