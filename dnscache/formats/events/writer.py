"""Write measurement events in rbmk's format, from a thread, so that no disk can stall a reply."""

import json
import logging
import os
import queue
import stat
import sys
import threading
import time
from base64 import b64encode
from datetime import UTC, datetime

from dnscache.errors import UserError
from dnscache.net.endpoint import Address, Endpoint, format_address
from dnscache.stats import Stats

log = logging.getLogger("dnscache")

_MAX_QUEUED_BYTES = 4 << 20
_CLOSE_TIMEOUT = 0.5
_SERVER_PROTOCOLS = {"udp": "udp", "tcp": "tcp", "tls": "dot", "https": "doh", "quic": "doq"}
_REOPEN, _STOP = "reopen", "stop"


class EventWriter:
    """Observes the transports, and appends a line for each query and response. - is standard output."""

    def __init__(self, path: str, stats: Stats) -> None:
        self._path = path
        self._stats = stats
        self._is_torn = False
        self.descriptor = self._open()
        self._lines: queue.SimpleQueue[bytes | str] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._queued_bytes = 0
        self._is_failing = False
        self._thread = threading.Thread(target=self._run, name="events", daemon=True)
        self._thread.start()

    def sent(self, server: Endpoint, query: bytes, sent_at: float) -> None:
        """Log a query that has gone to a server."""
        self._emit("dnsQuery", sent_at, server, {"dnsRawQuery": _base64(query)}, {})

    def received(
        self,
        server: Endpoint,
        query: bytes,
        response: bytes,
        sent_at: float,
        local: Address | None,
        remote: Address | None,
    ) -> None:
        """Log a response, before anyone has checked it."""
        fields = {
            "localAddr": format_address(local or ("::", 0)),
            "dnsRawQuery": _base64(query),
            "dnsRawResponse": _base64(response),
            "remoteAddr": format_address(remote or ("::", 0)),
        }
        self._emit("dnsResponse", time.time(), server, fields, {"t0": _timestamp(sent_at)})

    def reopen(self) -> None:
        """Open the path again, as is needed after the log has been rotated."""
        self._lines.put(_REOPEN)

    def close(self) -> None:
        """Write what is queued, but wait only briefly for a stalled disk or pipe."""
        self._lines.put(_STOP)
        self._thread.join(_CLOSE_TIMEOUT)

    def _emit(
        self, kind: str, at: float, server: Endpoint, fields: dict[str, str], times: dict[str, str]
    ) -> None:
        now = _timestamp(at)
        event = {
            "time": now,
            "level": "INFO",
            "msg": kind,
            **fields,
            "serverAddr": str(server)
            if server.scheme == "https"
            else format_address((server.host, server.port)),
            "serverProtocol": _SERVER_PROTOCOLS[server.scheme],
            **times,
            "t": now,
            "protocol": "udp" if server.scheme in ("udp", "quic") else "tcp",
        }
        line = json.dumps(event, separators=(",", ":")).encode() + b"\n"
        with self._lock:
            if self._queued_bytes > _MAX_QUEUED_BYTES:
                self._stats.dropped_events += 1
                return
            self._queued_bytes += len(line)
        self._lines.put(line)

    def _open(self) -> int:
        if self._path == "-":
            return os.dup(sys.stdout.fileno())
        try:
            # Read access is for the last byte, and keeps a FIFO with no reader from blocking the open.
            descriptor = os.open(self._path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600)
            status = os.fstat(descriptor)
            if stat.S_ISREG(status.st_mode):
                if status.st_mode & 0o077:
                    os.fchmod(descriptor, 0o600)
                self._is_torn = status.st_size > 0 and os.pread(descriptor, 1, status.st_size - 1) != b"\n"
        except OSError as error:
            raise UserError(f"cannot write events to {self._path}: {error.strerror}") from error
        return descriptor

    def _run(self) -> None:
        while (item := self._lines.get()) != _STOP:
            if isinstance(item, bytes):
                is_written = self._write(item)
                with self._lock:
                    self._queued_bytes -= len(item)
                    self._stats.dropped_events += not is_written
                continue
            try:
                old, self.descriptor = self.descriptor, self._open()
                os.close(old)
            except UserError as error:
                log.warning("%s; the old file stays open", error)
        os.close(self.descriptor)

    def _write(self, line: bytes) -> bool:
        rest = b"\n" + line if self._is_torn else line
        try:
            while rest:
                rest = rest[os.write(self.descriptor, rest) :]
                self._is_torn = bool(rest)
        except OSError as error:
            if not self._is_failing:
                log.warning("events are being dropped: %s: %s", self._path, error.strerror)
            self._is_failing = True
            return False
        self._is_failing = False
        return True


def _base64(data: bytes) -> str:
    return b64encode(data).decode()


def _timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
