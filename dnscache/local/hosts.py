"""Hosts files, and block lists of bare names, wildcards or Adblock rules."""

import logging
import re
from functools import lru_cache
from socket import AF_INET, AF_INET6, inet_pton

from dnscache.errors import UserError, printable, quoted
from dnscache.formats import guess
from dnscache.local.data import LocalDataBuilder, Rule
from dnscache.text.files import TextFile
from dnscache.text.units import DEFAULT_TTL
from dnscache.wire import names
from dnscache.wire.codes import AAAA, IN, PTR, A
from dnscache.wire.names import WILDCARD

log = logging.getLogger("dnscache")

MAX_SIZE = 512 << 20
MAX_NAMES = 20_000_000
_MAX_EXCESS_OF_BAD_LINES = 200_000  # Over the number of names. An Adblock list for browsers has many.
_MAX_WARNINGS = 5

_COMMENT = re.compile(r"[#!;/].*")
# In Adblock's example.com##.banner, the # starts no comment: the rule hides a part of a page.
_PAGE_RULE = re.compile(r"[^\s#]++#[@?$%]*+#")
_ADBLOCK_RULE = re.compile(r"(@@)?(\|\|?)([^|^$]+)(?:\^\|?|\||(?<!\.))(?:\$(important|all))?")
# By the size of the address: the labels that stand for each byte, and the name that they go under.
_REVERSE_TREES = {
    4: ([b"%c%d" % (len(str(byte)), byte) for byte in range(256)], names.from_text("in-addr.arpa")),
    16: ([b"\x01%x\x01%x" % (byte & 15, byte >> 4) for byte in range(256)], names.from_text("ip6.arpa")),
}


def read_hosts(path: str, builder: LocalDataBuilder) -> None:
    """Add what the file says, and warn of its bad lines. Raises UserError if it has only bad ones."""
    file = TextFile(path, MAX_SIZE)
    builder.path = path
    problems: list[str] = []
    name_count = bad_count = expected_names = 0

    def count_ahead(block: str) -> None:
        """Count all words but one for each line. Names that stand alone are bounded by the limit on lines."""
        nonlocal expected_names
        expected_names += len(_COMMENT.sub("", block).split()) - block.count("\n") - 1
        if expected_names > MAX_NAMES:
            raise UserError(f"it has more than {MAX_NAMES:,} names")

    for number, line in enumerate(file.lines(count_ahead), 1):
        try:
            name_count += _read_line(line, builder)
        except ValueError as error:
            if (bad_count := bad_count + 1) <= _MAX_WARNINGS:
                problems.append(printable(f"{path}:{number}: {error}"))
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
        log.warning("warning: %s: and %d more bad lines", path, bad_count - _MAX_WARNINGS)


def _unusable(file: TextFile, first_problem: str, verdict: str) -> UserError:
    format_ = guess.guess_format(file.head)
    if format_ in (None, guess.HOSTS):
        return UserError(f"{first_problem}; {verdict} as a hosts file or a block list")
    return UserError(f"{first_problem}; {verdict}, and it seems to be {format_}")


def _read_line(line: str, builder: LocalDataBuilder) -> int:
    """Return how many names the line has. Raises ValueError."""
    text, has_comment, _ = line.partition("#")
    words = text.split()
    if not words or words[0].startswith(("!", ";", "//", "[Adblock", "[adblock")):
        return 0
    if has_comment and _PAGE_RULE.match(line.lstrip()):
        raise ValueError(f"{quoted(line)} is a rule for browsers, not for a whole name")
    if len(words) > 1:
        _add_addresses(words[0], words[1:], builder)
        return len(words) - 1
    _add_rule(words[0], builder)
    return 1


def _add_addresses(address_text: str, words: list[str], builder: LocalDataBuilder) -> None:
    kind, address = _parse_address(address_text)
    wants_pointer = any(address)  # 0.0.0.0 and :: are no host's address.
    for word in words:
        name = names.from_typed(word, allowed="*" if word[:2] in ("*", "*.") and "*" not in word[1:] else "")
        builder.add(name, kind, IN, DEFAULT_TTL, address)
        if wants_pointer and not name.startswith(WILDCARD):
            wants_pointer = False
            if not builder.has(reverse := _reverse_name(address), IN):
                builder.add(reverse, PTR, IN, DEFAULT_TTL, name)


def _add_rule(word: str, builder: LocalDataBuilder) -> None:
    if word.startswith(("|", "@@")):
        if not (match := _ADBLOCK_RULE.fullmatch(word)):
            raise ValueError(f"{quoted(word)} is not a rule for a whole name, such as ||ads.example^")
        is_exception, anchor, text, modifier = match.groups()
        usual, important = (
            (Rule.ALLOW, Rule.IMPORTANT_ALLOW) if is_exception else (Rule.BLOCK, Rule.IMPORTANT_BLOCK)
        )
        rule, covers_subtree = important if modifier == "important" else usual, anchor == "||"
    else:
        # Those who publish lists of *.name mean the name itself too. Clash's lists write +.name.
        covers_subtree = word.startswith(("*.", "+.", "."))
        rule, text = Rule.BLOCK, word.partition(".")[2] if covers_subtree else word
    if text.rpartition(".")[2].isdigit() or text.startswith("::"):
        raise ValueError(f"{quoted(text)} has no name after it")
    if "\\." in text:
        raise ValueError(f"{quoted(word)} is a regular expression, not a name")
    name = names.from_typed(text)
    # One label alone is more likely a stray word or a piece of a URL than a whole top-level domain.
    if name == names.ROOT or not ("." in text.rstrip(".") or word.startswith(("*.", "+.")) or "^" in word):
        raise ValueError(f"{quoted(word)} is not a full domain name, and has no address before it")
    builder.rules.add(name, rule, covers_subtree, builder.path)


@lru_cache(maxsize=4)  # A block list repeats one address throughout.
def _parse_address(text: str) -> tuple[int, bytes]:
    try:
        if ":" in text:
            return AAAA, inet_pton(AF_INET6, text.partition("%")[0])  # DNS cannot carry the interface.
        return A, inet_pton(AF_INET, text)
    except (OSError, ValueError):
        raise ValueError(f"{quoted(text)} is not an IP address; a line is an address, then names") from None


@lru_cache(maxsize=4)
def _reverse_name(address: bytes) -> bytes:
    labels, suffix = _REVERSE_TREES[len(address)]
    return b"".join([labels[byte] for byte in address[::-1]]) + suffix
