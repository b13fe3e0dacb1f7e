"""Domain names.

Everywhere in dnscache a name is its uncompressed wire form, such as b"\\x07example\\x03com\\x00".
No length byte is a letter, so `bytes.lower` folds the case of a name and changes nothing else.
"""

import re
import unicodedata
from collections.abc import Container, Iterator
from functools import lru_cache
from typing import Final

from dnscache.errors import quoted

ROOT: Final = b"\0"
WILDCARD = b"\x01*"  # The first label of a name such as *.example.com.
ONION: Final = b"\x05onion\0"
MAX_NAME_SIZE: Final = 255
_MAX_LABEL_SIZE = 63

_NEEDS_ESCAPE = re.compile(rb"[^\x21-\x7e]|[.\\]")
_IS_PLAIN: Final = re.compile(rb"[\x21-\x5b\x5d-\x7e]*").fullmatch
_DOT: Final = 0x2E
_LABEL = re.compile(r"((?:\\.|[^\\.\u3002\uff0e\uff61])*)(?:[.\u3002\uff0e\uff61]|\Z)", re.DOTALL)
_ESCAPE = re.compile(rb"\\(\d{1,3}|.)", re.DOTALL)
_MAX_TEXT_SIZE = 4 * MAX_NAME_SIZE  # Every byte could be written as \DDD.
# DNS allows these in a label, but where a person typed one it is the sign of a list, a URL or a pattern.
_STRAY = re.compile(r"""[\x00-\x20\x7f!"#$%&'()*,/:;<=>?@[\]^`{|}~\u2010-\u201f\u3001](?<!\\.)""")
_CLASSLESS_REVERSE = re.compile(r"(?i)[0-9.]+/[0-9]+\.[0-9.]*[a-z][a-z0-9.-]*")  # RFC 2317.


def labels(name: bytes) -> list[bytes]:
    """Split a name into its labels, without the empty one of the root."""
    found = []
    start = 1
    while size := name[start - 1]:
        found.append(name[start : start + size])
        start += size + 1
    return found


def is_name(data: bytes) -> bool:
    """Whether these bytes are exactly one well-formed name."""
    try:
        return from_labels(labels(data)) == data
    except (IndexError, ValueError):
        return False


def parent(name: bytes) -> bytes:
    """The name without its first label. The root is its own parent."""
    return name[name[0] + 1 :] or ROOT


def suffixes(name: bytes) -> Iterator[bytes]:
    """The name itself, then each ancestor up to the root."""
    start = 0
    while start < len(name):
        yield name[start:]
        start += name[start] + 1


def longest_suffix(name: bytes, known: Container[bytes]) -> bytes | None:
    """Return the name itself or its nearest ancestor that is among the known ones."""
    while name not in known:
        if len(name) <= 1:
            return None
        name = name[name[0] + 1 :]
    return name


def is_under(name: bytes, ancestor: bytes) -> bool:
    """Whether the name is the ancestor or lies below it. Both must be in lower case."""
    # mypyc cannot apply `in` to a generator.
    return name.endswith(ancestor) and any(suffix == ancestor for suffix in suffixes(name))


@lru_cache(maxsize=512)  # A name's key is needed when it is asked, and again when it is answered.
def to_ascii(name: bytes) -> bytes:
    """The name with dots between its labels but none after, so that the root is empty.

    Inside a label, dots, backslashes and unprintable bytes become \\DDD.
    """
    dotted = bytearray(name)
    offset = 0
    while size := name[offset]:  # Each length becomes a dot.
        dotted[offset] = _DOT
        offset += size + 1
    if _DOT not in name and _IS_PLAIN(text := bytes(dotted[1:-1])):
        return text
    return b".".join([_NEEDS_ESCAPE.sub(_escape, part) for part in labels(name)])


def to_text(name: bytes) -> str:
    """The name as people read it: printable ASCII with no trailing dot, and "." for the root."""
    return to_ascii(name).decode() or "."


def from_labels(parts: list[bytes]) -> bytes:
    """Join labels into a name. Raises ValueError."""
    name = bytearray()
    for part in parts:
        if not 0 < len(part) <= _MAX_LABEL_SIZE:
            raise ValueError("a label is longer than 63 bytes" if part else "a label is empty")
        name.append(len(part))
        name += part
    if len(name) >= MAX_NAME_SIZE:
        raise ValueError("it is longer than 255 bytes")
    return bytes(name) + ROOT


def from_text(text: str) -> bytes:
    """Read a name, which may have a trailing dot, escapes and Unicode. Case is kept. Raises ValueError."""
    if text == ".":
        return ROOT
    try:
        if len(text) > _MAX_TEXT_SIZE:
            raise ValueError("it is longer than 255 bytes")
        if text.isascii() and "\\" not in text:
            return from_labels(text.removesuffix(".").encode().split(b"."))
        return from_labels(list(_split(text)))
    except ValueError as error:
        raise ValueError(f"{quoted(text)} is not a domain name: {error}") from None


def from_typed(text: str, allowed: str = "") -> bytes:
    """Like `from_text`, but refuses punctuation that is neither escaped nor in `allowed`.

    Such a name would be valid, yet no query would ever match it.
    """
    text = text.strip()
    for stray in _STRAY.findall(text if text.isascii() else unicodedata.normalize("NFKC", text[:2000])):
        if stray not in allowed and not _CLASSLESS_REVERSE.fullmatch(text):
            raise ValueError(f"{quoted(text)} is not a domain name: it holds {stray!r}")
    return from_text(text)


def unescape(text: bytes) -> bytes:
    """Resolve the backslash escapes of zone files. Raises ValueError."""
    return _ESCAPE.sub(_unescape, text)


def _split(text: str) -> Iterator[bytes]:
    start = 0
    while start < len(text):
        match = _LABEL.match(text, start)
        if match is None:
            raise ValueError("it ends in a backslash")
        yield unescape(_encode_label(match[1]))
        start = match.end()


def _encode_label(label: str) -> bytes:
    # As browsers do (UTS 46). Python's own "idna" codec is the 2003 edition, which turns ß into ss.
    if not label.isascii():
        if not label.isprintable() or "\ufffd" in label:
            raise ValueError("it holds an unprintable or undecodable character")
        label = "".join(char.lower() for char in unicodedata.normalize("NFKC", label))
    return label.encode() if label.isascii() else b"xn--" + label.encode("punycode")


def _escape(match: re.Match[bytes]) -> bytes:
    return b"\\%03d" % match[0][0]


def _unescape(match: re.Match[bytes]) -> bytes:
    if not match[1].isdigit():
        return match[1]
    if len(match[1]) != 3 or int(match[1]) > 255:
        raise ValueError("a numeric escape must be \\000 to \\255")
    return bytes([int(match[1])])
