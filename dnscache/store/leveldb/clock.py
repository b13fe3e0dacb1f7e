"""The time by which the database notes when a name was used, and decides that it is to be forgotten.

The wall clock cannot be trusted for this. A machine with no battery starts in the past, and is set right
minutes later. If that step counted as time in which nobody asked, --forget-after would erase the cache.

So while a process runs, this clock follows the machine's uptime, which no step changes and which counts a
suspend. Only the time between two runs has to be read from the wall clock.
"""

import time
from collections.abc import Callable

_EARLIEST = 1_500_000_000.0  # A wall clock that shows less has never been set.


def uptime() -> float:
    """The seconds since the machine started, with those in which it slept."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class UseClock:
    """Never goes back. An *offset* is how far the wall clock is ahead of this one."""

    def __init__(self, wall: Callable[[], float] = time.time, uptime: Callable[[], float] = uptime) -> None:
        self.wall = wall
        self.uptime = uptime
        self._at_boot: float | None = None
        self._highest_offset = 0.0

    def now(self) -> float:
        """The time in seconds. Until `resume` or a step, it is that of the wall clock."""
        if self._at_boot is None:
            self._at_boot = max(self.wall(), _EARLIEST) - self.uptime()
            self._highest_offset = min(self.wall() - _EARLIEST, 0.0)
        return self._at_boot + self.uptime()

    def offsets(self) -> tuple[int, int]:
        """The present offset and the highest, which the next run needs."""
        offset = self.wall() - self.now()
        return round(offset), round(max(offset, self._highest_offset))

    def resume(self, last: float, offset: int, highest_offset: int) -> None:
        """Go on from the last time that a database has noted, with the offsets that it had then."""
        if self._at_boot is not None:  # The database was opened anew, and may be another one.
            self._at_boot += max(last - self.now(), 0.0)
            return
        # If the last run's wall clock was behind, it has either stayed so or been set right. The nearer
        # of the two is taken, so that setting it right does not count as time.
        gap = self.wall() - last
        stopped_for = min(gap - offset, gap - highest_offset, key=abs)
        if last + highest_offset < _EARLIEST:
            stopped_for = 0.0
        self._at_boot = last + max(stopped_for, 0.0) - self.uptime()
        self._highest_offset = float(highest_offset)

    def note_wall_time(self, seen: float) -> None:
        """The wall clock has once shown this time, so to reach it again is not time that passes."""
        now = self.now()
        self._highest_offset = max(self._highest_offset, seen - now)
