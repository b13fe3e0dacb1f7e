"""When an entry that could not be replaced is next refreshed."""

from collections.abc import Callable

from dnscache.wire.message import Question

_FIRST_PAUSE, MAX_PAUSE = 2.0, 60.0
_MAX_QUESTIONS = 50_000


class BackOff:
    """A pause that doubles with each failure. It holds only hashes, so that no name outlives a flush here."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._pauses: dict[int, tuple[float, float]] = {}  # The length of the last pause, and its end.

    def time_left(self, question: Question) -> float:
        """The seconds until the question may be refreshed again."""
        if not self._pauses or (known := self._pauses.get(hash(question))) is None:
            return 0.0
        pause, end = known
        left = end - self._clock()
        return left if 0 < left < pause + 1 else 0.0  # More than that means that the clock was set back.

    def note_failure(self, question: Question) -> None:
        """Start a longer pause than the last one."""
        last, _ = self._pauses.pop(hash(question), (0.0, 0.0))
        pause = min(2 * last or _FIRST_PAUSE, MAX_PAUSE)
        if len(self._pauses) >= _MAX_QUESTIONS:  # Keep the half that failed most recently.
            self._pauses = dict(list(self._pauses.items())[_MAX_QUESTIONS // 2 :])
        self._pauses[hash(question)] = pause, self._clock() + pause

    def note_success(self, question: Question) -> None:
        """The entry was replaced."""
        if self._pauses:
            self._pauses.pop(hash(question), None)

    def clear(self) -> None:
        """Forget every failure."""
        self._pauses.clear()
