"""The names that `show` and `flush` are about."""

import re
from collections.abc import Sequence
from fnmatch import translate

from dnscache.wire import names


class Patterns:
    """Matches names against a list in which `*` stands for any run of characters. Raises ValueError."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self.texts = [names.to_text(names.from_text(pattern).lower()) for pattern in patterns]
        self._exact = {text for text in self.texts if "*" not in text}
        globs = [translate(re.sub(r"[?[]", r"[\g<0>]", text)) for text in self.texts if "*" in text]
        self._glob = re.compile("|".join(globs)) if globs else None

    @property
    def is_everything(self) -> bool:
        """Whether one of the patterns matches every name."""
        return "*" in self.texts

    def matches(self, name: bytes) -> bool:
        """Whether a pattern matches this lower-case name."""
        text = names.to_text(name)
        return text in self._exact or (self._glob is not None and self._glob.match(text) is not None)
