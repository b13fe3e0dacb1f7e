"""Read a database in a folder that cannot be written, such as one on a card that has turned read-only.

LevelDB writes even to open. So it is opened in a private folder in memory, which holds links to the real
files. LevelDB never changes a file that it finds, and what it deletes there is only a link.
"""

import contextlib
import fcntl
import os
import shutil
import tempfile
from pathlib import Path

from dnscache.store.leveldb.binding import plyvel
from dnscache.store.leveldb.contents import BUILT, MOVING, data_files
from dnscache.store.leveldb.folder import Folder, is_damage, open_leveldb

_IN_MEMORY = "/dev/shm"
_PREFIX = "dnscache-view-"


class View:
    """The open database, repaired if need be. The real files stay as they are. Raises as `Folder.open`."""

    def __init__(self, folder: Folder, is_damaged: bool) -> None:
        remove_abandoned()
        with contextlib.ExitStack() as cleanup:
            path = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=_place()))
            cleanup.callback(shutil.rmtree, path, ignore_errors=True)
            cleanup.callback(os.close, _lock(path))
            _link(Path(f"/proc/self/fd/{folder.descriptor}"), path)
            self.is_repaired = is_damaged or not (path / "CURRENT").exists()
            try:
                self.leveldb = self._open(path)
            except plyvel.Error as error:
                if self.is_repaired or not is_damage(error):
                    raise
                self.is_repaired = True
                self.leveldb = self._open(path)
            self._cleanup = cleanup.pop_all()

    def close(self) -> None:
        """Delete the private folder. The database must be closed."""
        self._cleanup.close()

    def _open(self, path: Path) -> plyvel.DB:
        if self.is_repaired:
            plyvel.repair_db(os.fsencode(path), paranoid_checks=True)
        return open_leveldb(path)


def remove_abandoned() -> None:
    """Delete the views that killed processes have left, since they hold names."""
    with contextlib.suppress(OSError):
        for path in Path(_place()).glob(f"{_PREFIX}*"):
            with contextlib.suppress(OSError):
                if os.geteuid() in (0, path.lstat().st_uid) and os.listdir(path):  # An empty one may be new.
                    os.close(_lock(path))
                    shutil.rmtree(path)


def _place() -> str:
    return _IN_MEMORY if os.access(_IN_MEMORY, os.W_OK) else tempfile.gettempdir()


def _lock(path: Path) -> int:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def _link(source: Path, target: Path) -> None:
    """Link to the files that `Folder.open` would use, wherever an interrupted swap has left them."""
    files = data_files(source / BUILT) if (source / BUILT).is_dir() else data_files(source)
    if (source / MOVING).is_dir():
        files += data_files(source / MOVING)
    for file in files:
        (target / file.name).symlink_to(file)
