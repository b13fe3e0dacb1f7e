"""When Tor's identity last changed, in the wall time with which shared records are stamped.

The wall clock may be wrong at that moment, and be set right later. So the moment is also kept as an uptime,
which no step of the clock changes.
"""

import time

import cbor2

from dnscache.store import keys, record
from dnscache.store.leveldb.clock import uptime
from dnscache.store.protocol import Store

_NOTE_USE_EVERY = 3600


def wall_time_at(moment: float) -> float:
    """What the wall clock, as it is set now, would have shown at this uptime."""
    return time.time() - (uptime() - moment)


class Identity:
    """Kept in this machine's database. `lifetime` is how long a shared record lasts."""

    def __init__(self, local: Store, lifetime: int) -> None:
        self._local = local
        self._lifetime = lifetime
        stored = record.decode_map(local.get(keys.IDENTITY))
        changed, used = stored.get("t"), stored.get("used")
        self._changed = changed if isinstance(changed, int) else 0  # It never goes back.
        self._changed_uptime = uptime() - max(time.time() - self._changed, 0.0)
        self._noted_use = used if isinstance(used, int) else 0
        self._last_use = 0.0

    def since(self) -> int:
        """What was learned up to this second belongs to an earlier identity. It is 0 if there was none."""
        if not self._changed:
            return 0
        by_uptime = int(wall_time_at(self._changed_uptime))
        if by_uptime > self._changed + 1:  # The clock was set forward.
            self._changed = by_uptime
            self._save()
        # Records with a time so far ahead expire before the clock gets there, so there is no need to wait.
        return by_uptime if self._changed > time.time() + self._lifetime else self._changed

    def note_use(self) -> None:
        """A record is being shared. A later run must know of it, even if its clock is behind."""
        now = time.time()
        self._last_use = max(self._last_use, now)
        if now >= self._noted_use + _NOTE_USE_EVERY:
            self._noted_use = int(now)
            self._save()

    def change(self) -> None:
        """The identity changes now."""
        now = time.time()
        latest_use = self._noted_use + _NOTE_USE_EVERY if now < self._noted_use else self._last_use
        self._changed = int(max(now, latest_use, self._changed))
        self._changed_uptime = uptime()
        self._save()

    def _save(self) -> None:
        self._local.put(keys.IDENTITY, cbor2.dumps({"t": self._changed, "used": self._noted_use}))
