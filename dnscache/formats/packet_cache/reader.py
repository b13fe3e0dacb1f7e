"""Read a whole packet cache. Nothing from it may be used until the last entry has come without an error."""

from collections.abc import Iterator
from typing import Any, TypeGuard

from dnscache.errors import UserError
from dnscache.formats.imported import ImportedEntry
from dnscache.formats.packet_cache.entry import EntryError, Warn, normalize, to_imported
from dnscache.formats.packet_cache.json_stream import JsonStream
from dnscache.formats.packet_cache.layout import FORMAT, VERSIONS, Checksum, compact


def read_packet_cache(
    chunks: Iterator[str], warn: Warn, now: float, is_fresh: bool
) -> Iterator[ImportedEntry]:
    """Yield what each entry adds to the cache. Raises UserError, and so may `warn`."""
    return _Reader(JsonStream(chunks), warn, now, is_fresh).imported()


class _Reader:
    """Reads one packet cache entry by entry, and checks its header and checksum."""

    def __init__(self, stream: JsonStream, warn: Warn, now: float, is_fresh: bool) -> None:
        self._stream = stream
        self._warn = warn
        self._now = now
        self._is_fresh = is_fresh
        self._header: dict[str, Any] = {}
        self._checksum = Checksum()
        self._index = 0
        # A bad entry is reported last, because a wrong format, version or checksum would explain it.
        self._entry_error: str | None = None
        self._is_hashed = True

    def imported(self) -> Iterator[ImportedEntry]:
        stream = self._stream
        if stream.peek() != "{":
            raise stream.error(
                f"expected a packet cache or an event log, but {_describe_start(stream.peek())}"
            )
        for key in stream.members():
            name = key.lower()
            if name in self._header:
                raise stream.error(f"field {name!r} is there twice")
            if name == "entries" and stream.peek() == "[":
                self._header[name] = []
                if _is_known_version(version := self._header.get("version")):
                    self._checksum = Checksum([version])
                yield from self._entries()
            elif name in ("format", "version", "checksum", "entries"):
                self._header[name] = stream.value()
                self._check_header(is_whole=False)
            else:
                stream.value()
                self._warn(f"unknown field {key[:40]!r}")
        self._check_header(is_whole=True)
        if stream.peek():
            raise stream.error("something follows the packet cache; import one file at a time")
        self._check_sum()
        if self._entry_error:
            raise UserError(self._entry_error)

    def _entries(self) -> Iterator[ImportedEntry]:
        warn = self._warn_of_entry
        for run in self._stream.elements():
            normalized = []
            for raw in run:
                fields = None
                try:
                    normalized.append(fields := normalize(raw, warn))
                    if not self._entry_error:
                        yield to_imported(fields, warn, self._now, self._is_fresh)
                except EntryError as error:
                    self._is_hashed &= fields is not None
                    self._entry_error = self._entry_error or f"entry {self._index}: {error}"
                self._index += 1
            self._checksum.add(compact(normalized)[1:-1].encode())

    def _warn_of_entry(self, problem: str) -> None:
        self._warn(f"entry {self._index}: {problem}")

    def _check_header(self, is_whole: bool) -> None:
        header = self._header
        if (is_whole or "format" in header) and header.get("format") != FORMAT:
            raise UserError(f"unsupported format {_shown(header.get('format'))}: expected {FORMAT!r}")
        version = header.get("version")
        if "format" in header and (is_whole or "version" in header) and not _is_known_version(version):
            raise UserError(f"unsupported version {_shown(version)}: dnscache reads versions 2 and 3")
        for name, kind, expected in (("checksum", str, "a string"), ("entries", list, "an array")):
            if is_whole and not isinstance(header.get(name), kind | None):
                raise UserError(f"field {name!r}: it must be {expected}")

    def _check_sum(self) -> None:
        stated = (self._header.get("checksum") or "").strip().lower()
        accepted = self._checksum.accepted(self._header["version"], self._header.get("entries") is not None)
        if not stated:
            self._warn("the checksum is missing")
        elif self._is_hashed and stated not in accepted:
            raise UserError(
                "checksum mismatch: the file changed after it was written; "
                "if you edited it yourself, remove its checksum field"
            )


def _is_known_version(version: object) -> TypeGuard[int]:
    return type(version) is int and version in VERSIONS


def _shown(value: object) -> str:
    if value is None:
        return "(none is given)"
    return repr(value)[:60] if isinstance(value, str | int | float) else "(not text)"


def _describe_start(character: str) -> str:
    return f"it starts with {character!r}" if character else "it is empty"
