"""Write a packet cache. The same cache always gives the same bytes."""

import contextlib
import gzip
import json
import os
import stat
import tempfile
import zlib
from collections.abc import Callable, Iterator
from itertools import islice
from typing import BinaryIO

from dnscache.cache.policy import Policy
from dnscache.formats import listing
from dnscache.formats.packet_cache import text
from dnscache.formats.packet_cache.layout import FORMAT, Checksum

_BATCH = 200


class Export:
    """A snapshot of the cache. The checksum comes first in the file, so all entries are gathered first."""

    def __init__(
        self, source: listing.Readable, policy: Policy, on_entries: Callable[[int], None] = lambda count: None
    ) -> None:
        # The text is compressed in memory, since a temporary file would leave names on a disk.
        self._packed: list[bytes] = []
        self._count = 0
        self._checksum = Checksum(is_lenient=False)
        self._version = 2
        answers = text.of_answers(source, policy)
        while batch := list(islice(answers, _BATCH)):
            self._add(len(batch), *text.join(batch))
            on_entries(len(batch))
        kept = (json.loads(entry.text) for entry in listing.kept(source))
        while entries := list(islice(kept, _BATCH)):
            self._add(len(entries), *text.join_any(entries))
            if any("protocol" in fields for fields in entries):
                self._version = 3

    def __len__(self) -> int:
        return self._count

    def write(self, file: BinaryIO | gzip.GzipFile) -> None:
        """Write the whole document to an open file."""
        checksum = self._checksum.accepted(self._version)[0]
        head = f'{{\n  "format": "{FORMAT}",\n  "version": {self._version},\n  "checksum": "{checksum}",\n'
        file.write(f'{head}  "entries": ['.encode())
        for number, packed in enumerate(self._packed):
            file.write((b",\n    " if number else b"\n    ") + zlib.decompress(packed))
        file.write(b"\n  ]\n}\n" if self._count else b"]\n}\n")

    def save(self, path: str) -> None:
        """Write the document to a path, gzipped if it ends in .gz."""
        try:
            with _replacing(path) as file:
                if path.lower().endswith(".gz"):
                    with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                        self.write(packed)
                else:
                    self.write(file)
        except OSError as error:
            error.filename = path  # Not the temporary one.
            raise

    def _add(self, count: int, hashed: bytes, indented: bytes) -> None:
        self._checksum.add(hashed)
        self._packed.append(zlib.compress(indented, 1))
        self._count += count


@contextlib.contextmanager
def _replacing(path: str) -> Iterator[BinaryIO]:
    """Open a new file with mode 0600, which replaces the old one only once it is whole and on the disk."""
    if os.path.exists(path) and not stat.S_ISREG(os.stat(path).st_mode):
        with open(path, "wb") as stream:  # A pipe or a device, such as /dev/stdout.
            yield stream
        return
    target = os.path.realpath(path)
    descriptor, temporary = tempfile.mkstemp(prefix=".dnscache-", dir=os.path.dirname(target))
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        os.replace(temporary, target)
    except BaseException:
        os.unlink(temporary)
        raise
