"""The database folder: locking, opening, repairing and replacing LevelDB's files."""

import contextlib
import errno
import fcntl
import logging
import os
import re
import shutil
import time
from pathlib import Path
from tempfile import TemporaryFile

from dnscache.errors import UserError
from dnscache.store.leveldb.binding import plyvel

log = logging.getLogger("dnscache")

CONTROL_SOCKET = "control.sock"
_DATA_FILE = re.compile(r"CURRENT|MANIFEST-\d+|\d{6,}\.(ldb|sst|log)")
_LEVELDB_FILE = re.compile(rf"{_DATA_FILE.pattern}|LOCK|LOG|LOG\.old|\d{{6,}}\.dbtmp")
_SET_ASIDE = re.compile(r"lost|damaged-.*")
# A replacement is built in the first, and the next two names record how far the swap has come.
_BUILDING, _BUILT, _MOVING = "rewrite", "rewrite.built", "rewrite.moving"
_OTHER_OWN = (CONTROL_SOCKET, _BUILDING, _BUILT, _MOVING, "lost+found")
_SMALL_FILES_TO_OPEN = 4
_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NOT_DAMAGE = (*_OUT_OF_SPACE, errno.EACCES, errno.EPERM, errno.EROFS, errno.EMFILE, errno.ENFILE)


class DatabaseInUse(UserError):
    def __init__(self, path: str) -> None:
        super().__init__(f"the database {path} is in use: stop the other dnscache, or name another folder")


class DiskFull(UserError):
    pass


def describe(error: Exception) -> str:
    """plyvel's messages are bytes."""
    detail = error.args[0] if error.args else ""
    return detail.decode(errors="replace") if isinstance(detail, bytes) else str(error)


def is_database(path: str) -> bool:
    try:
        return any(_DATA_FILE.fullmatch(name) or name in (_BUILT, _MOVING) for name in os.listdir(path))
    except (FileNotFoundError, NotADirectoryError):
        return False


def create(path: str) -> None:
    """Make a private folder for a database, unless there is one."""
    try:
        os.makedirs(path, 0o700, exist_ok=True)
        strangers = [
            name
            for name in os.listdir(path)
            if not (_LEVELDB_FILE.fullmatch(name) or _SET_ASIDE.fullmatch(name) or name in _OTHER_OWN)
        ]
        if strangers and not is_database(path):
            raise UserError(f"{path} holds other files and no database: name a new or an empty folder")
        if os.stat(path).st_mode & 0o777 != 0o700:
            os.chmod(path, 0o700)
    except FileExistsError:
        raise UserError(f"{path} is a file, and a database is a folder: name a new or an empty one") from None
    except OSError as error:
        raise UserError(f"cannot use {path}: {error.strerror}; name a folder that you own") from error


def _open_leveldb(path: Path) -> plyvel.DB:
    # Without paranoid checks, compaction copies a damaged block into a new table under a good checksum.
    # The original's LevelDB is another implementation. It cannot read this one's Snappy blocks, and a
    # Bloom filter that the two hashed differently would hide records, so neither is used.
    # Open tables are mapped into memory, so their number and size are the least that LevelDB allows.
    return plyvel.DB(
        str(path),
        create_if_missing=True,
        paranoid_checks=True,
        compression=None,
        max_open_files=74,
        max_file_size=1 << 20,
        write_buffer_size=2 << 20,
        lru_cache_size=1 << 20,
    )


def _is_about(error: Exception, codes: tuple[int, ...]) -> bool:
    return any(os.strerror(code) in describe(error) for code in codes)


class Folder:
    """Holds the lock until closed. `repair_db` ignores LevelDB's own, and a failed open drops it."""

    def __init__(self, path: str) -> None:
        self.path = Path(path)
        self.name = path
        self.was_repaired = False
        self.descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(self.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with contextlib.suppress(FileNotFoundError), open(self.path / "LOCK", "r+b") as lock:
                # Other programs know only this file: C++ LevelDB locks it one way, Rust's the other.
                fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self.close()
            if isinstance(error, BlockingIOError):
                raise DatabaseInUse(self.name) from None
            raise self._cannot_open(error) from error

    def close(self) -> None:
        os.close(self.descriptor)

    def give_to(self, user: int, group: int) -> None:
        """Only a folder that is root's: in anyone else's, a link could lead to any file."""
        if os.fstat(self.descriptor).st_uid == 0:
            for file in self.path.rglob("*"):
                os.chown(file, user, group, follow_symlinks=False)
            os.fchown(self.descriptor, user, group)

    def enter(self) -> None:
        """Work from inside, for an owner who may not pass through the folders above."""
        os.fchdir(self.descriptor)
        self.path = Path(".")

    def generation(self) -> bytes:
        """Changes each time LevelDB opens the database."""
        try:
            return (self.path / "CURRENT").read_bytes()
        except OSError:
            return b""

    def open(self, known_damaged: bool = False) -> plyvel.DB:
        """Open, repairing or setting aside what is damaged. Raises UserError."""
        try:
            self._finish_swap()
            # With no CURRENT, LevelDB would start empty and then delete the tables.
            if known_damaged or (not self.generation() and self._files(_DATA_FILE)):
                return self._repair("a checksum is wrong" if known_damaged else "CURRENT is missing")
            try:
                return _open_leveldb(self.path)
            except plyvel.Error as error:
                if _is_about(error, _NOT_DAMAGE):
                    raise
                return self._repair(describe(error))
        except (plyvel.Error, OSError) as error:
            raise self._cannot_open(error) from error

    def has_room_to_open(self) -> bool:
        """Opening turns the log into a table. Only trying shows quotas, size limits and a lack of inodes."""
        needed = sum(file.stat().st_size for file in self.path.glob("*.log")) + (128 << 10)
        try:
            with contextlib.ExitStack() as files:
                for size in (needed, *[1] * _SMALL_FILES_TO_OPEN):
                    os.posix_fallocate(files.enter_context(TemporaryFile(dir=self.path)).fileno(), 0, size)
        except OSError:
            return False
        return True

    def sync(self) -> None:
        """LevelDB's own synced write would hold up every later write until the disk is done."""
        for file in self.path.glob("*.log"):
            with contextlib.suppress(FileNotFoundError), file.open("rb") as opened:
                os.fsync(opened.fileno())
        os.fsync(self.descriptor)

    def size(self) -> int:
        total = 0
        for file in self._files(_LEVELDB_FILE):
            with contextlib.suppress(FileNotFoundError):
                total += file.stat().st_size
        return total

    def set_aside_folders(self) -> list[str]:
        return sorted(folder.name for folder in self._files(_SET_ASIDE))

    def open_replacement(self) -> plyvel.DB:
        self.discard_replacement()
        return _open_leveldb(self.path / _BUILDING)

    def discard_replacement(self) -> None:
        shutil.rmtree(self.path / _BUILDING, ignore_errors=True)

    def accept_replacement(self) -> plyvel.DB:
        """From here on, the next `open` gives the replacement, even after a crash. Returns it for reading."""
        _open_leveldb(self.path / _BUILDING).close()  # Opening turns its log into a synced table.
        (self.path / _BUILDING).rename(self.path / _BUILT)
        os.fsync(self.descriptor)
        return _open_leveldb(self.path / _BUILT)

    def erase(self) -> None:
        with contextlib.suppress(OSError):  # An empty replacement finishes the job after a crash.
            (self.path / _BUILT).mkdir()
        self._unlink_leveldb_files()

    def _finish_swap(self) -> None:
        self.discard_replacement()
        built, moving = self.path / _BUILT, self.path / _MOVING
        if built.exists():
            self._unlink_leveldb_files()
            built.rename(moving)
        if moving.exists():
            for file in list(moving.iterdir()):
                file.rename(self.path / file.name)
            moving.rmdir()

    def _repair(self, cause: str) -> plyvel.DB:
        self.was_repaired = True
        try:
            plyvel.repair_db(str(self.path), paranoid_checks=True)
            database = _open_leveldb(self.path)
        except plyvel.Error as error:
            if _is_about(error, _NOT_DAMAGE):
                raise
            aside = self.path / f"damaged-{time.strftime('%Y%m%d')}-{os.urandom(3).hex()}"
            aside.mkdir(0o700)
            for file in self._files(_LEVELDB_FILE):
                file.rename(aside / file.name)
            outcome = f"it could not be repaired, so it starts empty; its files are in {aside.name}/"
            database = _open_leveldb(self.path)
        else:
            outcome = "it is repaired, and the files that were replaced are in lost/"
        log.warning("the database %s was damaged (%s): %s", self.name, cause, outcome)
        return database

    def _cannot_open(self, error: Exception) -> UserError:
        problem = f"cannot open the database {self.name}: {describe(error)}"
        if _is_about(error, _OUT_OF_SPACE):
            return DiskFull(f"{problem}; free some space")
        return UserError(f"{problem}; check that this user owns the folder and its files")

    def _unlink_leveldb_files(self) -> None:
        for file in self._files(_LEVELDB_FILE):
            file.unlink()

    def _files(self, pattern: re.Pattern[str]) -> list[Path]:
        return [file for file in self.path.iterdir() if pattern.fullmatch(file.name)]
