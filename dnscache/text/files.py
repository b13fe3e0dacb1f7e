"""The one way to read text: unpacked, decoded however it was saved, and bounded in size."""

import codecs
import io
import os
import re
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO

from dnscache.errors import UserError

MAX_LINE = 1 << 20
MAX_LINES = 20_000_000
# Bytes that are not UTF-8 become these characters. A comment may hold them, but a value may not.
UNDECODED = re.compile("[\udc80-\udcff]")
NOT_TEXT = "this is not UTF-8 or UTF-16 text; save the file as UTF-8"

_CHUNK = 1 << 18
_GZIP_MAGIC = b"\x1f\x8b"


class TooLargeError(UserError):
    """The file unpacks to more than its reader allows."""

    def __init__(self, max_size: int) -> None:
        super().__init__(f"it is larger than {max_size:,} bytes unpacked")


class TextFile:
    """A file that is read line by line. Every failure is a UserError that names the file."""

    def __init__(self, path: str, max_size: int) -> None:
        self.path = path
        self.head = ""  # The start of the text, once reading has begun.
        self._max_size = max_size

    def lines(self, measure: Callable[[str], None] = lambda block: None) -> Iterator[str]:
        """Yield each line without its end.

        `measure` sees all the text once, in runs of whole lines, and may raise to refuse it. Unless the
        file is a pipe, that happens before the first line is yielded.
        """
        try:
            with open(self.path, "rb") as file:
                if os.fstat(file.fileno()).st_size > self._max_size:
                    raise TooLargeError(self._max_size)
                if is_measured := file.seekable():
                    # A first pass takes seconds at most, and refuses a huge file before it fills the memory.
                    for block in self._blocks(file):
                        measure(block)
                    file.seek(0)
                for block in self._blocks(file):
                    if not is_measured:
                        measure(block)
                    # Files that were joined have a byte-order mark each, and DOS ends a file with Ctrl-Z.
                    yield from block.replace("\ufeff", "").removesuffix("\x1a").split("\n")
        except OSError as error:
            raise UserError(f"cannot read {self.path}: {error.strerror}") from error
        except UserError as error:
            raise UserError(f"{self.path}: {error}") from None

    def _blocks(self, file: BinaryIO) -> Iterator[str]:
        """Yield runs of whole lines."""
        rest, count = "", 0
        for chunk in read_chunks(file, self._max_size):
            self.head = self.head or chunk
            if len(rest) + len(chunk.partition("\n")[0]) > MAX_LINE:
                raise UserError(f"line {count + 1} is longer than {MAX_LINE:,} characters")
            if (count := count + chunk.count("\n")) > MAX_LINES:
                raise UserError(f"it has more than {MAX_LINES:,} lines")
            block, line_end, rest = (rest + chunk).rpartition("\n")
            if line_end:
                yield block
        yield rest


def read_text(path: str, errors: str = "strict", max_size: int = 4 << 20) -> str:
    """Return the whole of a small file. With errors="replace", bytes that do not decode are left in."""
    text = "\n".join(TextFile(path, max_size).lines())
    if errors == "strict" and (bad := UNDECODED.search(text)):
        line = text.count("\n", 0, bad.start()) + 1
        raise UserError(f"{path}:{line}: {NOT_TEXT}")
    return text


def read_chunks(
    file: BinaryIO, max_size: int, on_read: Callable[[int], None] = lambda size: None
) -> Iterator[str]:
    """Yield the text of a plain or gzipped file, with every line end as a newline. Raises UserError."""
    import gzip  # A daemon that reads no file does not need it.

    head = file.read(len(_GZIP_MAGIC))
    counted = _CountedFile(file, head, on_read)
    stream = gzip.GzipFile(fileobj=counted, mode="rb") if head == _GZIP_MAGIC else counted
    try:
        data = stream.read(_CHUNK)
        decoder = io.IncrementalNewlineDecoder(_decoder_for(data), translate=True)
        size = 0
        while data:
            if (size := size + len(data)) > max_size:
                raise TooLargeError(max_size)
            yield decoder.decode(data)
            data = stream.read(_CHUNK)
        yield decoder.decode(b"", final=True)
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise UserError(f"the gzip data is damaged or cut short ({error})") from None


def _decoder_for(head: bytes) -> codecs.IncrementalDecoder:
    # UTF-32 comes first because its little-endian mark begins with that of UTF-16.
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in head[:2]:  # All our formats start with ASCII, so this is UTF-16 without a mark.
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    else:
        return codecs.getincrementaldecoder("utf-8-sig")("surrogateescape")
    return codecs.getincrementaldecoder(encoding)("replace")


class _CountedFile(io.RawIOBase):
    """Reports progress, and puts back the bytes that were read to recognise the file."""

    def __init__(self, file: BinaryIO, head: bytes, on_read: Callable[[int], None]) -> None:
        self._file, self._head, self._on_read = file, head, on_read

    def read(self, size: int = -1) -> bytes:
        head, self._head = self._head[:size], self._head[size:]
        data = head + self._file.read(size - len(head))
        self._on_read(len(data))
        return data
