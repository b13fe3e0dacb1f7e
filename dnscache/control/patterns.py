"""The names that `show` and `flush` are about."""

import re
from collections.abc import Sequence
from fnmatch import translate

from dnscache.wire import names

_MAX_SEARCHED = 32  # With more patterns than this, searching a record costs more than decoding it.
_ONE_BYTE = re.compile(r"\\[0-9]{3}|\.")


class Patterns:
    """Matches names against a list in which `*` stands for any run of characters. Raises ValueError."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self.texts = [names.to_text(names.from_text(pattern).lower()) for pattern in patterns]
        self._exact = {text for text in self.texts if "*" not in text}
        globs = [translate(re.sub(r"[?[]", r"[\g<0>]", text)) for text in self.texts if "*" in text]
        self._glob = re.compile("|".join(globs)) if globs else None
        traces = map(_trace, self.texts) if len(self.texts) <= _MAX_SEARCHED else ()
        self._traces = re.compile("|".join(traces).encode(), re.DOTALL)

    @property
    def is_everything(self) -> bool:
        """Whether one of the patterns matches every name."""
        return "*" in self.texts

    def matches(self, name: bytes) -> bool:
        """Whether a pattern matches this lower-case name."""
        text = names.to_text(name)
        return text in self._exact or (self._glob is not None and self._glob.match(text) is not None)

    def may_be_in(self, key: bytes, value: bytes) -> bool:
        """False only if no name in this record matches. It searches the bytes, and decodes nothing."""
        return b"\\" in key or self._traces.search((key + b"." + value).lower()) is not None


def _trace(pattern: str) -> str:
    """A regular expression for bytes that every name that matches holds, as a key or in wire form.

    It is the longest piece between the stars. A dot is a length byte in wire form, and an escape is the
    byte itself, so both stand for any byte. Digits after a star could be the end of an escape.
    """
    piece = max(re.split(r"\*[0-9]{0,3}", pattern), key=len)
    return ".".join(map(re.escape, _ONE_BYTE.split(piece)))
