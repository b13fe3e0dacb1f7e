"""Write a packet cache. The same cache always gives the same bytes."""

import contextlib
import gzip
import json
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from typing import BinaryIO

from dnscache.cache.policy import Policy
from dnscache.formats import listing
from dnscache.formats.packet_cache.layout import FORMAT, Checksum, Fields, as_go_would, compact, fields_of
from dnscache.formats.spool import Spool

_encode_flat = json.JSONEncoder(ensure_ascii=False, separators=(",\n      ", ": ")).encode
_encode_nested = json.JSONEncoder(ensure_ascii=False, indent=2).encode


class Export:
    """A snapshot of the cache. The checksum comes first in the file, so all entries are gathered first."""

    def __init__(self, source: listing.Readable, policy: Policy, on_entry: Callable[[], None] = lambda: None):
        self._entries = Spool()
        self._checksum = Checksum()
        self._version = 2
        for question, entry in listing.answers(source, policy):
            self._add(fields_of(question, entry))
            on_entry()
        for kept in listing.kept(source):
            self._add(json.loads(kept.text))

    def __len__(self) -> int:
        return len(self._entries)

    def write(self, file: BinaryIO | gzip.GzipFile) -> None:
        """Write the whole document to an open file."""
        checksum = self._checksum.accepted(self._version)[0]
        head = f'{{\n  "format": "{FORMAT}",\n  "version": {self._version},\n  "checksum": "{checksum}",\n'
        file.write(f'{head}  "entries": ['.encode())
        separator = "\n    "
        for batch in self._entries.batches():
            file.write(as_go_would(separator + ",\n    ".join(batch)).encode())
            separator = ",\n    "
        file.write(b"\n  ]\n}\n" if self._entries else b"]\n}\n")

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

    def _add(self, fields: Fields) -> None:
        self._checksum.add(compact(fields))
        if "protocol" in fields:
            self._version = 3
        if fields.keys() & {"nameservers", "asns", "rrs"}:
            self._entries.add(_encode_nested(fields).replace("\n", "\n    "))
        else:  # The same layout, by the much quicker encoder.
            self._entries.add(f"{{\n      {_encode_flat(fields)[1:-1]}\n    }}")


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
