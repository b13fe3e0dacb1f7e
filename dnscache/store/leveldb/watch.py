"""Notice that someone has emptied the folder, or put a backup in it, while the database is open.

LevelDB itself would not. It would go on writing to files that are deleted.
"""

import asyncio
import contextlib
import fcntl
import os
import signal
from collections.abc import Callable

from dnscache.store.leveldb.contents import data_files
from dnscache.store.leveldb.folder import Folder

_QUIET = 1.0  # A copy that has changed nothing for this long is taken to be complete.


class Replaced(OSError):
    """The files are no longer the ones that were opened."""

    def __init__(self) -> None:
        super().__init__("its files were deleted or replaced")


class Fingerprint:
    """What tells the files of an open database from any others: the folder, CURRENT, and the newest log."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._current = str(folder.path / "CURRENT")
        self._opened = self._opening()
        self._log = ""
        self._log_status: tuple[int, int] | None = None
        self.note_write()

    def note_write(self) -> None:
        """Our own write has made the log longer, or begun a new one."""
        status = _inode_and_size(self._log)
        if status is None or status == self._log_status:
            logs = [file for file in data_files(self._folder.path) if file.suffix == ".log"]
            self._log = str(max(logs, key=lambda file: int(file.stem), default=""))
            status = _inode_and_size(self._log)
        self._log_status = status

    def matches(self, is_log_known: bool) -> bool:
        """Whether nobody else has touched the files. A write that failed leaves the log unknown."""
        if self._opened is None or self._opening() != self._opened:
            return False
        return not is_log_known or _inode_and_size(self._log) == self._log_status

    def _opening(self) -> tuple[int, int, int] | None:
        try:
            current = os.stat(self._current)
            return os.stat(self._folder.path).st_ino, current.st_ino, current.st_mtime_ns
        except (FileNotFoundError, NotADirectoryError):
            return None


async def wait_until_quiet(folder: Folder) -> None:
    """Raise Replaced if the files are still being deleted or copied. To open them now would damage them."""

    def listing() -> dict[str, tuple[int, int] | None]:
        return {file.name: _inode_and_size(str(file)) for file in data_files(folder.path)}

    before = listing()
    await asyncio.sleep(_QUIET)
    if listing() != before:
        raise Replaced


class Watch:
    """Calls back when a file in the folder is deleted, or a new folder may have taken its place.

    The kernel sends a signal for it (dnotify), so an idle daemon needs no timer. Without that support, the
    change is noticed at the next write or command.
    """

    def __init__(self, folder: Folder, on_change: Callable[[], None]) -> None:
        self._path = os.path.realpath(folder.path)
        self._descriptors: list[int] = []
        asyncio.get_running_loop().add_signal_handler(signal.SIGIO, on_change)

    def start(self) -> None:
        """Watch the folder that is at the path now."""
        self.close()
        wanted = {self._path: fcntl.DN_DELETE, os.path.dirname(self._path): fcntl.DN_CREATE | fcntl.DN_RENAME}
        for path, events in wanted.items():
            with contextlib.suppress(OSError):
                self._descriptors.append(os.open(path, os.O_RDONLY | os.O_DIRECTORY))
                fcntl.fcntl(self._descriptors[-1], fcntl.F_NOTIFY, events | fcntl.DN_MULTISHOT)

    def close(self) -> None:
        """Stop watching."""
        while self._descriptors:
            os.close(self._descriptors.pop())


def _inode_and_size(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_size
