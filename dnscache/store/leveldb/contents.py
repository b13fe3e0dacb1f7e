"""Tell whose files a folder holds. This only reads them, because opening LevelDB already changes a folder."""

import contextlib
import os
import re
import stat
from collections.abc import Container
from pathlib import Path

MARKER = "dnscache.id"
CONTROL_SOCKET = "control.sock"
# A replacement is built in the first folder. The other two names record how far the swap has come.
BUILDING, BUILT, MOVING = "rewrite.building", "rewrite.built", "rewrite.moving"
SET_ASIDE = re.compile(r"lost|damaged-\d{8}-[0-9a-f]{6}")

# LevelDB takes every file with such a name for its own, and deletes it when it has no use for it.
_LEVELDB_FILE = re.compile(r"CURRENT|LOCK|LOG|LOG\.old|MANIFEST-\d+|\d+\.(log|ldb|sst|dbtmp)", re.ASCII)
_SIDE_FILES = ("LOCK", "LOG", "LOG.old")
# The start of an address record, or one of our keys, as it appears in a log, a table or a MANIFEST.
_SIGNATURE = re.compile(
    rb"\x62a[46][\xa2-\xbf]\x61[at]|\x62a4\xf6\x62a6|\x62a4\x82\x1a"  # The third is the original's 0.1.2.
    rb"|\x00#state|\x00#policy|\x66format\x01\x6ageneration"
)
_COMPARATOR = b"leveldb.BytewiseComparator"
_TEXT = re.compile(rb"[^\0-\x08]{16}")  # Byte 6 of a real log is 1 or 2.
_HEAD_SIZE = 64 << 10
_LARGEST_GAP = 1000  # LevelDB numbers its files one after the other.
_LARGEST_NUMBER = 999_999


class Lookalike(OSError):
    """Someone else's file has a name that the database uses, so that opening it could delete the file."""


def leveldb_files(folder: Path) -> list[Path]:
    """The files that have one of LevelDB's names."""
    return [folder / name for name in os.listdir(folder) if _LEVELDB_FILE.fullmatch(name)]


def data_files(folder: Path) -> list[Path]:
    """LevelDB's files without its lock and its reports."""
    return [file for file in leveldb_files(folder) if file.name not in _SIDE_FILES]


def record_files(folder: Path) -> list[Path]:
    """The logs and tables that are not empty."""
    files = leveldb_files(folder)
    return [file for file in files if file.suffix in (".log", ".ldb", ".sst") and _head(file, 1)]


def has_our_records(file: Path) -> bool:
    """Whether this dnscache or the original wrote the file."""
    return _SIGNATURE.search(_head(file)) is not None


def subfolders(folder: Path) -> list[Path]:
    """The folders in this one, without links to folders."""
    return [folder / entry.name for entry in os.scandir(folder) if entry.is_dir(follow_symlinks=False)]


def is_database(path: str | Path) -> bool:
    """Whether the folder holds a database of this dnscache or of the original, sound or damaged."""
    folder = Path(path)
    try:
        names = os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return False
    files = leveldb_files(folder)
    if MARKER in names or any(map(has_our_records, files)):
        return True
    if any(is_database(inner) for inner in subfolders(folder) if inner.name in (BUILT, MOVING)):
        return True
    # A LevelDB with no record yet could be anybody's, but there is nothing in it to lose.
    # A loss of power can leave a log that holds only zeros.
    has_records = any(_head(file).strip(b"\0") for file in record_files(folder))
    return not has_records and any(map(_is_manifest, files))


def is_reserved(name: str) -> bool:
    """Whether a database uses this name in its folder."""
    is_ours = name in (MARKER, CONTROL_SOCKET, BUILDING, BUILT, MOVING)
    return is_ours or bool(_LEVELDB_FILE.fullmatch(name) or SET_ASIDE.fullmatch(name))


def is_vacant(folder: Path, guests: Container[str] = ()) -> bool:
    """Whether the folder holds only these files, and what a file system or an earlier database leaves."""
    return all(
        name in ("lost+found", CONTROL_SOCKET)
        or name in guests
        or (name in _SIDE_FILES and not _head(folder / name, 1))
        or (name in (BUILT, MOVING) and not os.listdir(folder / name))
        or (SET_ASIDE.fullmatch(name) and is_database(folder / name))
        for name in os.listdir(folder)
    )


def refuse_lookalikes(folder: Path) -> None:
    """Raise Lookalike if a database's folder holds someone else's file under a name that we use."""
    strangers = numbered_strangers(folder)
    for entry in os.scandir(folder):
        path = folder / entry.name
        if entry.name in (BUILDING, BUILT, MOVING):
            is_ours = entry.is_dir(follow_symlinks=False) and all(
                _LEVELDB_FILE.fullmatch(name) or name == "lost" for name in os.listdir(path)
            )
        elif entry.name == CONTROL_SOCKET:
            is_ours = stat.S_ISSOCK(entry.stat(follow_symlinks=False).st_mode)
        elif entry.name == MARKER or _LEVELDB_FILE.fullmatch(entry.name):
            is_ours = entry.is_file(follow_symlinks=False) and path not in strangers
        else:
            continue
        if not is_ours:
            raise Lookalike(f"{entry.name} is not the database's, but has a name that it uses")


def numbered_strangers(folder: Path) -> list[Path]:
    """Files such as 20261218.log. One of ours that is damaged still has a number close to the others."""
    files = leveldb_files(folder)
    digits = {file: found[0] for file in files if (found := re.search(r"\d+", file.name))}
    unknown = [file for file in digits if not (has_our_records(file) or _is_manifest(file))]
    highest = max((int(digits[file]) for file in digits.keys() - unknown), default=0)
    # The others may have been deleted just before a crash, or left in the database by a repair.
    if BUILT in os.listdir(folder) or (SET_ASIDE.fullmatch(folder.name) and (folder / MARKER).exists()):
        highest = max(highest, _LARGEST_NUMBER)
    has_several_logs = sum(file.suffix == ".log" for file in files) > 1
    return [
        file
        for file in unknown
        if digits[file] != f"{int(digits[file]):06}"
        or int(digits[file]) > highest + _LARGEST_GAP
        or (has_several_logs and file.suffix == ".log" and _TEXT.match(_head(file)))
    ]


def _is_manifest(file: Path) -> bool:
    return file.name.startswith("MANIFEST-") and _COMPARATOR in _head(file)


def _head(file: Path, size: int = _HEAD_SIZE) -> bytes:
    """The start of a regular file. A running daemon may have deleted it since it was listed."""
    with contextlib.suppress(FileNotFoundError):
        if stat.S_ISREG(file.lstat().st_mode):
            with file.open("rb") as opened:
                return opened.read(size)
    return b""
