"""The one reader of zone files (RFC 1035 section 5): for --zone, trust anchors, keys and signing.

dnspython's own reader wants exactly one whole zone, drops other records in silence and has no limits.
So this module walks the lines, and leaves the data of each record to dnspython.
"""

import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import dns.rdata

from dnscache.errors import UserError, printable, quoted, shortened
from dnscache.formats import guess
from dnscache.formats.records import data_from_text, parse_type
from dnscache.text.files import MAX_LINE, TextFile
from dnscache.text.units import DEFAULT_TTL, parse_ttl
from dnscache.wire import names
from dnscache.wire.codes import AAAA, IN, QUERY_ONLY_CLASSES, SOA, A, is_data_type, parse_class
from dnscache.wire.message import Record

MAX_SIZE = 256 << 20
_MAX_INCLUDE_DEPTH = 32
# These hold for a file together with all that it includes.
_LIMITS = {
    "bytes": MAX_SIZE,
    "lines": 5_000_000,
    "generated records": 300_000,
    "included files": 1000,
    "lines in files that are included again": 300_000,
}
_MAX_TTL = 2**31 - 1

_QUOTED = r'"(?:[^"\\]|\\.)*+"'
# A quote ends a word, except in the key="value" of SVCB records.
_TOKEN = re.compile(rf'{_QUOTED}|(?:[^\s"();\\]|\\.)++(?:(?<==){_QUOTED})?|;.*|\S')
_PUNCTUATION = re.compile(r'["();\\]')
_RANGE = re.compile(r"([0-9]{1,10})-([0-9]{1,10})(?:/([1-9][0-9]{0,9}))?")
_COUNTER = re.compile(r"\\.|\$\$|\$(?:\{([-+]?[0-9]{1,10})(?:,([0-9]{1,2})(?:,([doxXnN]))?)?\}|(?!\{))|\$")

dns.rdata.load_all_types(False)  # type: ignore[no-untyped-call]  # After --user, a reload could not import them.


class ZoneEntry(NamedTuple):
    """One record of a zone file."""

    place: str  # FILE:LINE
    record: Record
    lacks_origin: bool  # Its name was written as a relative one, while the origin was missing or the root.


def read_zone(
    path: str, origin: bytes | None = None, *, ttl: int | None = None, needs_origin: bool = False
) -> Iterator[ZoneEntry]:
    """Yield the records of a file. Raises UserError, as `FILE:LINE: cause`.

    `ttl` is for records that state none. While there is no origin, a name without its final dot is
    complete as written, or with `needs_origin` an error.
    """
    defaults = _Defaults(needs_origin, origin, origin is not None, ttl=ttl)
    return _ZoneFile(path, defaults, (), Counter()).entries()


@dataclass(slots=True)
class _Defaults:
    """What a line may leave out."""

    needs_origin: bool
    origin: bytes | None
    origin_is_stated: bool
    owner: bytes | None = None
    owner_lacks_origin: bool = False
    cls: int = IN
    ttl: int | None = None
    ttl_is_stated: bool = False


class _ZoneFile:
    """Reads one file. `parents` are the files that include it, and `used` counts towards the limits."""

    def __init__(self, path: str, defaults: _Defaults, parents: tuple[str, ...], used: Counter[str]) -> None:
        self._file = TextFile(path, MAX_SIZE)
        self._defaults = defaults
        self._open_files = (*parents, os.path.realpath(path))
        self._used = used
        used[self._open_files[-1]] += 1  # It also counts how often each path was read.
        self._number, self._line = 0, ""  # Where the current entry starts.

    def entries(self) -> Iterator[ZoneEntry]:
        try:
            for words in self._split_entries():
                if words[0].startswith("$"):
                    yield from self._obey(words[0].upper(), words[1:])
                else:
                    yield self._record(words.pop(0) if self._has_owner(words[0]) else "", words)
        except ValueError as error:
            is_comment = self._line.lstrip().startswith(("#", "//"))
            cause = "a comment in a zone file starts with ';'" if is_comment else shortened(str(error))
            if (format_ := guess.guess_format(self._file.head)) not in (None, guess.ZONE):
                cause += f"; the file seems to be {format_}"
            raise UserError(printable(f"{self._file.path}:{self._number}: {cause}")) from None

    def _split_entries(self) -> Iterator[list[str]]:
        """Yield the words of each entry, which parentheses may spread over several lines."""
        words: list[str] = []
        depth = size = 0
        for number, line in enumerate(self._file.lines(self._measure), 1):
            if not depth:
                self._number, self._line, size = number, line, 0
            if (size := size + len(line)) > MAX_LINE:
                raise ValueError(f"the parentheses hold more than {MAX_LINE:,} characters")
            for word in _split(line):
                if word not in "()":
                    words.append(word)
                elif (depth := depth + (1 if word == "(" else -1)) < 0:
                    raise ValueError("a ')' has no '(' before it")
            if words and not depth:
                yield words
                words = []
        if depth:
            raise ValueError("a '(' is never closed")

    def _measure(self, block: str) -> None:
        lines = block.count("\n") + bool(block)
        try:
            self._spend("bytes", len(block))
            self._spend("lines", lines)
            if self._used[self._open_files[-1]] > 1:
                self._spend("lines in files that are included again", lines)
        except ValueError as error:
            raise UserError(str(error)) from None  # No single line is to blame.

    def _spend(self, what: str, amount: int = 1) -> None:
        self._used[what] += amount
        if self._used[what] > _LIMITS[what]:
            raise ValueError(f"the zone has more than {_LIMITS[what]:,} {what}")

    def _obey(self, directive: str, arguments: list[str]) -> Iterator[ZoneEntry]:
        defaults = self._defaults
        match directive, arguments:
            case "$ORIGIN", [origin]:
                defaults.origin = defaults.origin or names.ROOT
                defaults.origin, defaults.origin_is_stated = self._name(origin), True
            case "$TTL", [ttl]:
                defaults.ttl, defaults.ttl_is_stated = parse_ttl(ttl, _MAX_TTL), True
            case "$INCLUDE", [file]:
                yield from self._include(file, replace(defaults))
            case "$INCLUDE", [file, origin]:
                yield from self._include(
                    file, replace(defaults, origin=self._name(origin), origin_is_stated=True)
                )
            case "$GENERATE", [numbers, *template] if len(template) >= 3:
                yield from self._generate(numbers, template)
            case _:
                raise ValueError(
                    f"cannot use this {quoted(directive)}: the directives are $ORIGIN NAME, $TTL TIME, "
                    "$INCLUDE FILE [ORIGIN] and $GENERATE FIRST-LAST[/STEP] NAME TYPE DATA"
                )

    def _include(self, word: str, defaults: _Defaults) -> Iterator[ZoneEntry]:
        name = os.fsdecode(names.unescape(os.fsencode(word.strip('"'))))
        path = os.path.join(os.path.dirname(self._file.path), name)
        if os.path.realpath(path) in self._open_files:
            raise ValueError(f"{path} includes itself")
        if len(self._open_files) > _MAX_INCLUDE_DEPTH:
            raise ValueError(f"$INCLUDE is nested more than {_MAX_INCLUDE_DEPTH} deep")
        if not os.path.isfile(path):
            raise ValueError(f"cannot read {path}: it is missing, or not an ordinary file")
        self._spend("included files")
        return _ZoneFile(path, defaults, self._open_files, self._used).entries()

    def _generate(self, numbers: str, template: list[str]) -> Iterator[ZoneEntry]:
        match = _RANGE.fullmatch(numbers)
        if not match or not (values := range(int(match[1]), int(match[2]) + 1, int(match[3] or 1))):
            raise ValueError(f"{quoted(numbers)} is not a range such as 1-254 or 0-100/10")
        template[-1] = template[-1].removeprefix('"').removesuffix('"').replace('\\"', '"')  # As in BIND.
        line, owner = " ".join(template), self._defaults.owner
        self._spend("generated records", len(values))
        self._spend("bytes", len(values) * len(line))
        for value in values:
            first, *rest = _split(_fill_in(line, value))
            yield self._record(first, rest)
        self._defaults.owner = owner

    def _has_owner(self, first_word: str) -> bool:
        """Whether the line starts with a name. An indented one does not, unless pasted with a margin."""
        if not self._line[0].isspace() or first_word.endswith("."):
            return True
        return self._defaults.owner is None and not _is_heading(first_word)

    def _record(self, owner_word: str, words: list[str]) -> ZoneEntry:
        defaults = self._defaults
        is_absolute = _is_absolute(owner_word)
        if owner_word:
            defaults.owner = self._name(owner_word)
            defaults.owner_lacks_origin = not is_absolute and defaults.origin in (None, names.ROOT)
        if defaults.owner is None:
            raise ValueError("the first record has no name; a name must start in the first column")
        ttl, cls, kind = _take_heading(words)
        if cls is not None:
            defaults.cls = cls
        elif defaults.cls != IN and kind in (A, AAAA):
            raise ValueError("this address would take the class of the record before it; add IN")
        if kind == SOA and not defaults.origin_is_stated and is_absolute:
            defaults.origin = defaults.owner
        text = " ".join(words)
        if not text.isascii() and any(word.startswith(("\u201c", "\u201e")) for word in words):
            raise ValueError('a string needs plain quotes (") around it')
        data = data_from_text(kind, text, self._name)
        record = Record(defaults.owner, kind, defaults.cls, self._ttl(ttl, kind, data), data)
        return ZoneEntry(f"{self._file.path}:{self._number}", record, defaults.owner_lacks_origin)

    def _name(self, word: str) -> bytes:
        origin = self._defaults.origin
        if word.startswith('"'):
            raise ValueError(f"{quoted(word)} is not a domain name: it is in quotes")
        if _is_absolute(word):
            return names.from_text(word)
        # GoDaddy's exports write the origin out, as in _sip._tls.@
        names_origin = word == "@" or word.endswith(".@")
        if origin is None and (names_origin or self._defaults.needs_origin):
            flag = "--origin ZONE" if self._defaults.needs_origin else "--zone ORIGIN=FILE"
            raise ValueError(
                f"the name {quoted(word)} is relative, and there is no origin: "
                f"put '$ORIGIN example.org.' before it, or use {flag}"
            )
        own_labels = names.from_text(word[:-2] or "." if names_origin else word)[:-1]
        if len(name := own_labels + (origin or names.ROOT)) > names.MAX_NAME_SIZE:
            raise ValueError(f"{quoted(word)} is longer than 255 bytes once the origin is added")
        return name

    def _ttl(self, stated: int | None, kind: int, data: bytes) -> int:
        """Choose the line's own TTL, else $TTL, else the last one stated, else the SOA's minimum."""
        defaults = self._defaults
        if stated is not None:
            if not defaults.ttl_is_stated:
                defaults.ttl = stated
            return stated
        if defaults.ttl is None and kind == SOA:
            defaults.ttl = min(int.from_bytes(data[-4:]), _MAX_TTL)
        return DEFAULT_TTL if defaults.ttl is None else defaults.ttl


def _split(line: str) -> list[str]:
    """Split a line into parentheses and words, which keep their quotes and escapes."""
    if not _PUNCTUATION.search(line):
        return line.split()
    words = []
    for match in _TOKEN.finditer(line):
        if match[0] == '"':
            raise ValueError("a quoted string is not closed on its line")
        if match[0] == "\\":
            raise ValueError("the line ends in a backslash; use parentheses to continue a line")
        if not match[0].startswith(";"):
            words.append(match[0])
    return words


def _is_absolute(word: str) -> bool:
    """Whether a name ends in a dot, of any script, that no backslash escapes."""
    backslashes = len(word[:-1]) - len(word[:-1].rstrip("\\"))
    return word.endswith((".", "\u3002", "\uff0e", "\uff61")) and backslashes % 2 == 0


def _fill_in(template: str, value: int) -> str:
    """Put the counter of $GENERATE in place of each $ and ${OFFSET,WIDTH,BASE}."""

    def counter(match: re.Match[str]) -> str:
        if match[0] == "$$" or match[0].startswith("\\"):
            return match[0].replace("$$", "$")
        number, width, base = value + int(match[1] or 0), int(match[2] or 0), match[3] or "d"
        if number < 0 or template.startswith("${", match.end() - 1):
            raise ValueError("write the counter as $ or ${OFFSET,WIDTH,BASE}, and keep it at 0 or above")
        if base not in "nN":
            return f"{number:0{width}{base}}"
        nibbles = ".".join(reversed(format(number, "x" if base == "n" else "X")))
        return (nibbles + ".0" * width)[: max(width, len(nibbles))]  # The width counts the dots.

    return _COUNTER.sub(counter, template)


def _take_heading(words: list[str]) -> tuple[int | None, int | None, int]:
    """Remove the TTL and the class, which are optional and come in either order, and then the type."""
    ttl = cls = None
    while words:
        word = words.pop(0)
        if word.startswith("[AGE:"):  # Windows Server notes here when a record was last renewed.
            continue
        if ttl is None and word[0] in "-0123456789":
            ttl = parse_ttl(word, _MAX_TTL)
        elif cls is not None or (cls := _data_class(word)) is None:
            return ttl, cls, _data_type(word)
    raise ValueError("the record has no type; a line is NAME [TTL] [CLASS] TYPE DATA")


def _is_heading(word: str) -> bool:
    try:
        _take_heading([word, "A"])
    except ValueError:
        return False
    return True


@lru_cache(maxsize=64)
def _data_class(word: str) -> int | None:
    try:
        cls = parse_class(word)
    except ValueError:
        return None
    if cls in QUERY_ONLY_CLASSES:
        raise ValueError(f"{word} cannot be the class or type of a record in a zone")
    return cls


@lru_cache(maxsize=64)
def _data_type(word: str) -> int:
    try:
        kind = parse_type(word)
    except ValueError as error:
        raise ValueError(f"{error}; a line is NAME [TTL] [CLASS] TYPE DATA, with NAME not indented") from None
    if not is_data_type(kind):
        raise ValueError(f"{word} cannot be the type of a record in a zone")
    return kind
