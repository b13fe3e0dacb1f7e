"""Notice that the configuration file has changed. A reload does not apply it, though people expect it to."""

import logging
import os

from dnscache.config import sources
from dnscache.config.settings import OPTIONS, key_of
from dnscache.errors import UserError

log = logging.getLogger("dnscache")


class ConfigChanges:
    """Remembers what the daemon's file said at the start."""

    def __init__(self, path: str | None) -> None:
        # A pipe can be read only once, and the daemon will leave its working folder.
        self._path = os.path.abspath(path) if path and os.path.isfile(path) else None
        self._in_use = sources.from_file(self._path) if self._path else {}

    def report(self) -> None:
        """Log the keys that differ now. Their values may hold names and passwords, and are left out."""
        if self._path is None:
            return
        try:
            now = sources.from_file(self._path)
        except UserError as error:
            log.warning("%s; the old settings stay in use", error)
            return
        if changed := [key_of(name) for name in OPTIONS if now.get(name) != self._in_use.get(name)]:
            log.warning(
                "%s has changed (%s), and a reload does not apply that: restart dnscache",
                self._path,
                ", ".join(changed),
            )
