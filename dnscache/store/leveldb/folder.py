"""The database folder: locking it, and opening, repairing and replacing LevelDB's files.

The files are never changed in place. A replacement is built beside them, and one rename makes it the
database. Whatever interrupts the steps after that rename, the next `open` finishes them.

shutil and tempfile are imported where they are used, since a daemon seldom needs them.
"""

import contextlib
import errno
import fcntl
import os
import re
import stat
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from dnscache.errors import UserError, printable
from dnscache.store.leveldb import contents
from dnscache.store.leveldb.binding import plyvel
from dnscache.store.leveldb.contents import (
    BUILDING,
    BUILT,
    CONTROL_SOCKET,
    MARKER,
    MOVING,
    data_files,
    leveldb_files,
    subfolders,
)

_BUILDING_IN_1_0 = "rewrite"
_SMALL_FILES_TO_OPEN = 4
_FEW_OPEN_FILES = 74  # The least that LevelDB allows.
_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# This is how LevelDB reports a read beyond the end of a table that was cut short.
_SHORT_TABLE = re.compile(rf"\.(ldb|sst): {os.strerror(errno.EINVAL)}")


class DatabaseInUse(UserError):
    """Another process holds the database."""

    def __init__(self, path: str, is_dnscache: bool) -> None:
        super().__init__(f"the database {path} is in use: stop the other dnscache, or name another folder")
        self.is_dnscache = is_dnscache


def describe(error: Exception) -> str:
    """The text of an error. plyvel's messages are bytes."""
    detail = error.args[0] if error.args else ""
    return detail.decode(errors="replace") if isinstance(detail, bytes) else str(error)


def is_out_of_space(error: Exception) -> bool:
    """Whether the cause is a full disk, a quota or a limit on the size of files."""
    return any(os.strerror(code) in describe(error) for code in _OUT_OF_SPACE)


def is_damage(error: Exception) -> bool:
    """Whether the files hold wrong bytes. A file that cannot be read just now is not damaged."""
    return isinstance(error, plyvel.CorruptionError) or _SHORT_TABLE.search(describe(error)) is not None


def is_read_only(error: Exception) -> bool:
    """Whether the cause is a file system that takes no writes."""
    return os.strerror(errno.EROFS) in describe(error)


@contextlib.contextmanager
def unless_read_only() -> Iterator[None]:
    """For a change that a database can be read without."""
    try:
        yield
    except OSError as error:
        if not is_read_only(error):
            raise


def create(path: str, guests: Sequence[str] = ()) -> None:
    """Make a private folder for a database, unless there is one. It may hold `guests`. Raises UserError."""
    folder = Path(path)
    try:
        for parent in reversed(folder.parents):
            if not parent.exists():
                parent.mkdir(exist_ok=True)
                parent.chmod(0o755)  # The user that --user names must be able to pass through.
        folder.mkdir(0o700, exist_ok=True)
        if not contents.is_database(folder):
            if not contents.is_vacant(folder, guests):
                raise UserError(f"{path} holds other files and no database: name a new or an empty folder")
            contents.refuse_lookalikes(folder)
            with unless_read_only():
                folder.chmod(0o700)
    except contents.Lookalike as error:
        raise UserError(f"cannot use {path}: {error}; move it elsewhere") from None
    except FileExistsError:
        raise UserError(f"{path} is a file, and a database is a folder: name a new or an empty one") from None
    except OSError as error:
        raise UserError(f"cannot use {path}: {error.strerror}; name a folder that you own") from error


def open_leveldb(path: Path, is_new: bool = False, open_files: int = _FEW_OPEN_FILES) -> plyvel.DB:
    """Open LevelDB with our options."""
    # Without paranoid checks, compaction copies a damaged block into a new table under a good checksum.
    # The original's LevelDB is another implementation. It cannot read this one's Snappy blocks, and a
    # Bloom filter that the two hashed differently would hide records, so neither is used.
    # Open tables are mapped into memory, so their size is the least that LevelDB allows.
    return plyvel.DB(
        os.fsencode(path),
        create_if_missing=is_new,
        paranoid_checks=True,
        compression=None,
        max_open_files=open_files,
        max_file_size=1 << 20,
        write_buffer_size=2 << 20,
        lru_cache_size=1 << 20,
    )


class Folder:
    """A folder that is vacant or holds a database. It stays locked until it is closed."""

    def __init__(self, path: str, guests: Sequence[str] = (), needs_lock: bool = True) -> None:
        self.path = Path(path)
        self.name = printable(path)
        self.open_files = _FEW_OPEN_FILES
        self._guests = guests
        self.descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if needs_lock:
                self._lock()
            contents.refuse_lookalikes(self.path)
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise self.cannot_open(error) from error
            raise

    def close(self) -> None:
        """Release the lock."""
        os.close(self.descriptor)

    def follow(self) -> None:
        """Lock what is at the path now, if it is a database or vacant. Raises UserError or OSError."""
        if not (contents.is_database(self.path) or contents.is_vacant(self.path, self._guests)):
            raise OSError("its folder now holds other files and no database")
        if not os.path.samestat(os.stat(self.path), os.fstat(self.descriptor)):
            with contextlib.closing(Folder(str(self.path))) as new:
                os.dup2(new.descriptor, self.descriptor, inheritable=False)

    def is_unwritable(self, error: Exception) -> bool:
        """Whether the error means only that nothing can be written here."""
        is_forbidden = os.access(self.path, os.R_OK) and not os.access(self.path, os.W_OK)
        return is_out_of_space(error) or is_read_only(error) or is_forbidden

    def make_private(self) -> None:
        """Keep other users out of the folder."""
        if os.fstat(self.descriptor).st_mode & 0o777 != 0o700:
            with unless_read_only():
                os.fchmod(self.descriptor, 0o700)

    def give_to(self, user: int, group: int) -> None:
        """Give the user those of the database's files that are root's. Only root can do this."""
        if os.geteuid() != 0 or user == 0 or os.fstat(self.descriptor).st_uid not in (0, user):
            return
        work = [inner for inner in subfolders(self.path) if inner.name in (BUILDING, BUILT, MOVING)]
        for folder in (*work, *filter(contents.is_database, self.set_aside_folders())):
            inner = os.open(folder.name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=self.descriptor)
            try:
                _give(inner, [folder / MARKER, *leveldb_files(folder)], user, group)
            finally:
                os.close(inner)
        _give(self.descriptor, [self.path / MARKER, *leveldb_files(self.path)], user, group)

    def enter(self) -> None:
        """Work from inside, for an owner who may not pass through the folders above."""
        os.fchdir(self.descriptor)
        self.path = Path(".")

    def is_marked(self) -> bool:
        """Whether no other program has opened the database since `mark`. Each opening changes CURRENT."""
        try:
            return (self.path / MARKER).read_bytes() == (self.path / "CURRENT").read_bytes() != b""
        except OSError:
            return False

    def is_as_we_left_it(self) -> bool:
        """Whether it is marked, and no backup unpacked over it has brought a second log or MANIFEST."""
        if not self.is_marked():
            return False
        names = [file.name for file in data_files(self.path)]
        return sum(name.endswith(".log") or name.startswith("MANIFEST") for name in names) == 2

    def mark(self) -> None:
        """Note that we were the last to open the database. A failure only costs a survey."""
        with contextlib.suppress(OSError):
            self._write_marker((self.path / "CURRENT").read_bytes())

    def open(self) -> plyvel.DB:
        """Open the database, or make one. Raises plyvel.Error or OSError."""
        self._finish_swap()
        if "CURRENT" in os.listdir(self.path):
            return open_leveldb(self.path, False, self.open_files)
        if contents.record_files(self.path):  # LevelDB would start empty, and then delete them.
            raise plyvel.CorruptionError(b"CURRENT is missing")
        (self.path / MARKER).touch()
        return open_leveldb(self.path, True, self.open_files)

    def cannot_open(self, error: Exception) -> UserError:
        """The error as advice to a person."""
        advice = "check that this user owns the folder and its files"
        if is_out_of_space(error):
            advice = "free some space"
        elif is_read_only(error):
            advice = "copy it to a disk that can be written"
        elif isinstance(error, contents.Lookalike):
            advice = "move it elsewhere"
        return UserError(f"cannot open the database {self.name}: {describe(error)}; {advice}")

    def check_can_open(self) -> None:
        """Raise OSError if opening would fail for lack of room, or would delete someone else's file."""
        from tempfile import TemporaryFile

        contents.refuse_lookalikes(self.path)
        # Opening turns the log into a table. Only trying shows quotas, and a lack of inodes.
        needed = self.size(".log") + (128 << 10)
        try:
            with contextlib.ExitStack() as files:
                for size in (needed, *[1] * _SMALL_FILES_TO_OPEN):
                    os.posix_fallocate(files.enter_context(TemporaryFile(dir=self.path)).fileno(), 0, size)
        except OSError as error:  # The name of the trial file would only confuse.
            raise OSError(error.errno, error.strerror) from None

    def sync(self) -> None:
        """Sync the logs. LevelDB's own synced write would hold up every later write until it is done."""
        for file in leveldb_files(self.path):
            if file.suffix == ".log":
                with contextlib.suppress(FileNotFoundError), file.open("rb") as opened:
                    os.fsync(opened.fileno())
        os.fsync(self.descriptor)

    def size(self, suffix: str = "") -> int:
        """The bytes in LevelDB's files, or in those with this suffix."""
        total = 0
        for file in leveldb_files(self.path):
            with contextlib.suppress(FileNotFoundError):
                total += file.stat().st_size if file.name.endswith(suffix) else 0
        return total

    def set_aside_folders(self) -> list[Path]:
        """The folders that hold files from a repair."""
        folders = [inner for inner in subfolders(self.path) if contents.SET_ASIDE.fullmatch(inner.name)]
        return sorted(inner for inner in folders if leveldb_files(inner))

    def delete_set_aside(self) -> None:
        """Delete the files that our repairs have set aside, as far as they can be deleted."""
        for folder in self.set_aside_folders():
            with contextlib.suppress(OSError):
                if contents.is_database(folder):
                    _remove(folder)

    def open_replacement(self) -> plyvel.DB:
        """Begin a new, empty database beside this one."""
        contents.refuse_lookalikes(self.path)  # One may have arrived while the daemon ran.
        self._finish_swap()
        (self.path / BUILDING).mkdir()  # LevelDB would hide why this fails.
        return open_leveldb(self.path / BUILDING, is_new=True)

    def discard_replacement(self) -> None:
        """Delete a replacement that was not accepted. It must be closed."""
        for inner in subfolders(self.path):
            if inner.name == BUILDING:
                import shutil

                shutil.rmtree(inner)
            elif inner.name == _BUILDING_IN_1_0 and contents.is_database(inner):
                _remove(inner)

    def accept_replacement(self) -> plyvel.DB:
        """From here on `open` gives the replacement, which must be closed. Returns it, open for reading."""
        self._write_marker(b"")
        open_leveldb(self.path / BUILDING).close()  # Opening turns its log into a synced table.
        (self.path / BUILDING).rename(self.path / BUILT)
        os.fsync(self.descriptor)
        return open_leveldb(self.path / BUILT)

    def erase(self) -> None:
        """Delete the database without needing any room, which loses its settings too."""
        self._finish_swap()
        try:
            (self.path / BUILT).mkdir()  # An empty replacement finishes the job after a crash.
        except OSError as error:
            if not is_out_of_space(error):
                raise
        self.unlink_files()

    def unlink_files(self) -> None:
        """Delete the files that an accepted replacement takes the place of."""
        for file in leveldb_files(self.path):
            file.unlink()
        os.fsync(self.descriptor)

    def repair(self) -> str:
        """Accept as the replacement what can be read of the closed database. Returns what happened."""
        self._finish_swap()
        building = self.path / BUILDING
        self._link_files(building)
        plyvel.repair_db(os.fsencode(building), paranoid_checks=True)
        _check_repair_log(building)
        try:
            open_leveldb(building).close()
            outcome = "it is repaired, and the files that were replaced are in"
        except plyvel.CorruptionError:
            self.open_replacement().close()
            self._link_files(building / "lost")
            outcome = "it could not be repaired, so it starts empty; its files are in"
        aside = "lost"
        if aside in os.listdir(self.path):
            aside = f"damaged-{time.strftime('%Y%m%d')}-{os.urandom(3).hex()}"
        (building / "lost").mkdir(exist_ok=True)
        (building / "lost" / MARKER).touch()  # Damaged files may hold nothing else that shows whose they are.
        (building / "lost").rename(self.path / aside)
        self.accept_replacement().close()
        return f"{outcome} {aside}/"

    def _write_marker(self, text: bytes) -> None:
        marker = self.path / MARKER
        if marker.exists() and marker.stat().st_nlink > 1:  # The other link is a snapshot's.
            marker.unlink()
        marker.write_bytes(text)

    def _lock(self) -> None:
        # The folder itself is locked, since `repair_db` ignores LevelDB's lock and a failed open drops it.
        try:
            fcntl.flock(self.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DatabaseInUse(self.name, is_dnscache=True) from None
        # In a copy made of hard links, the socket and the lock are those of the original's daemon.
        with contextlib.suppress(OSError):
            if (self.path / CONTROL_SOCKET).is_socket():
                (self.path / CONTROL_SOCKET).unlink()
        with contextlib.suppress(OSError):
            if (self.path / "LOCK").stat().st_nlink > 1 and self.is_marked():
                (self.path / "LOCK").unlink()
        try:
            with contextlib.suppress(FileNotFoundError), open(self.path / "LOCK", "rb") as lock:
                # Other programs know only this file: C++ LevelDB locks it one way, Rust's the other.
                fcntl.lockf(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DatabaseInUse(self.name, is_dnscache=False) from None

    def _link_files(self, target: Path) -> None:
        target.mkdir()
        for file in data_files(self.path):
            file.open("rb").close()  # A repair would drop a file that it may not read.
            try:
                os.link(file, target / file.name)
            except PermissionError:  # Some file systems have no hard links.
                import shutil

                shutil.copyfile(file, target / file.name)

    def _finish_swap(self) -> None:
        """Move an accepted replacement into place, from whichever step was reached, and drop any other."""
        self.discard_replacement()
        if BUILT in os.listdir(self.path):
            self.unlink_files()
            (self.path / BUILT).rename(self.path / MOVING)
        if MOVING in os.listdir(self.path):
            for file in leveldb_files(self.path / MOVING):
                file.rename(self.path / file.name)
            (self.path / MOVING).rmdir()


def _check_repair_log(folder: Path) -> None:
    """A repair that cannot read or write a file drops its records, and says so only in its LOG."""
    lines = (folder / "LOG").read_text(errors="replace").splitlines()
    for line in lines:
        if "IO error" in line and not _SHORT_TABLE.search(line):
            raise OSError(line[line.index("IO error") :])
    if not any("Repaired leveldb" in line for line in lines):
        raise OSError("the repair could not write its log")


def _give(folder: int, files: list[Path], user: int, group: int) -> None:
    """Give away a folder and these files in it. A link could lead to any file, so links are left out."""
    for name in (*(file.name for file in files), "."):
        with contextlib.suppress(FileNotFoundError), unless_read_only():
            opened = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
            try:
                status = os.fstat(opened)
                if status.st_uid == 0 and (stat.S_ISDIR(status.st_mode) or status.st_nlink == 1):
                    os.fchown(opened, user, group)
            finally:
                os.close(opened)


def _remove(folder: Path) -> None:
    """Delete LevelDB's files in a folder, and the folder unless it holds others."""
    for file in set(leveldb_files(folder)) - set(contents.numbered_strangers(folder)):
        file.unlink()
    (folder / MARKER).unlink(missing_ok=True)
    if not os.listdir(folder):
        folder.rmdir()
