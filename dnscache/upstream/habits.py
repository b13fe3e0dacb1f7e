"""What a server has shown that it does not understand."""

import math

_REMEMBER_NO_EDNS = 600.0
_MAX_REFUSED_TYPES = 256


class EdnsSupport:
    """Whether to send EDNS to a server. Some old ones reject it, and some drop it in silence."""

    def __init__(self) -> None:
        self.has_answered = False  # It has answered a query with EDNS.
        self.avoided_until = -math.inf
        self._answered_plain_at: float | None = None  # When it last answered only a copy without EDNS.

    def note_answer(self) -> None:
        """The server has answered a query with EDNS."""
        self.has_answered = True

    def note_plain_answer(self, asked_at: float, has_rejected_edns: bool, now: float) -> None:
        """The server has answered only the copy without EDNS of a lookup that began at `asked_at`."""
        if self.has_answered:
            return
        # Once may be luck, as when the network has just come up. It must happen again to a later lookup.
        is_again = self._answered_plain_at is not None and self._answered_plain_at <= asked_at
        self._answered_plain_at = now
        if is_again or has_rejected_edns:
            self.avoided_until = now + _REMEMBER_NO_EDNS


class Refusals:
    """The types that a server answers with NOTIMP, as Tor does all but A, AAAA and PTR."""

    def __init__(self) -> None:
        self.types: set[int] = set()
        self._answered: set[int] = set()

    def note(self, kind: int, is_refused: bool) -> bool:
        """The server has answered a query of this type, or has refused it. Says whether `types` changed."""
        if not is_refused:
            self._answered.add(kind)
        is_refused &= kind not in self._answered  # Then it refused one query, and not the type.
        if is_refused == (kind in self.types):
            return False
        if not is_refused:
            self.types.discard(kind)
        elif len(self.types) < _MAX_REFUSED_TYPES:
            self.types.add(kind)
        return True
