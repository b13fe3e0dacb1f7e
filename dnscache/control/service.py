"""The control socket in the database folder. Each request and response is CBOR after a four-byte length."""

import asyncio
import contextlib
import fcntl
import logging
import os
import socket
from typing import Any

import cbor2

from dnscache.background import Background
from dnscache.control.admin import Admin
from dnscache.errors import UserError, printable
from dnscache.store.leveldb.contents import CONTROL_SOCKET
from dnscache.store.leveldb.database import Database

log = logging.getLogger("dnscache")

LENGTH_SIZE = 4


def frame(value: object) -> bytes:
    """A request or a response as it is sent."""
    data = cbor2.dumps(value)
    return len(data).to_bytes(LENGTH_SIZE) + data


def socket_path(folder_descriptor: int) -> str:
    """A path through the open folder, because that of a Unix socket can have only 107 bytes."""
    return f"/proc/self/fd/{folder_descriptor}/{CONTROL_SOCKET}"


def connect(path: str, timeout: float | None = None) -> socket.socket | None:
    """A connection to the daemon that has this folder, or None if there is no daemon."""
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    connection = socket.socket(socket.AF_UNIX)
    try:
        if not _is_locked(descriptor):  # In a copy made of hard links, the socket leads to another's daemon.
            raise ConnectionRefusedError
        connection.settimeout(timeout)
        connection.connect(socket_path(descriptor))
    except OSError as error:
        connection.close()
        if isinstance(error, FileNotFoundError | ConnectionRefusedError):
            return None
        raise
    finally:
        os.close(descriptor)
    return connection


def _is_locked(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


async def answer_requests(admin: Admin, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Answer one request after the other, until the command hangs up."""
    with contextlib.closing(writer), contextlib.suppress(EOFError, ConnectionError):
        while True:
            request = await reader.readexactly(int.from_bytes(await reader.readexactly(LENGTH_SIZE)))
            writer.write(frame(await _respond(admin, request)))
            await writer.drain()


async def _respond(admin: Admin, request: bytes) -> dict[str, Any]:
    try:
        operation, *arguments = cbor2.loads(request)
        if operation not in admin.OPERATIONS:
            raise ValueError(operation)
        return {"result": await getattr(admin, operation)(*arguments)}
    except (UserError, OSError) as error:
        return {"error": printable(str(error))}
    except (cbor2.CBORDecodeError, TypeError, ValueError):
        return {"error": "the daemon did not understand this command: restart it after an upgrade"}


class ControlSocket:
    """The Unix socket in the database folder through which commands reach the daemon."""

    def __init__(self, admin: Admin, database: Database) -> None:
        self._admin = admin
        self._database = database
        self._path = socket_path(database.folder.descriptor)
        self._server: asyncio.Server | None = None
        self._bound: os.stat_result | None = None
        self._tasks = Background()

    async def start(self) -> None:
        """Listen, and do so again whenever the database is opened in a folder that has lost the socket."""
        was_opened = asyncio.Event()
        self._database.on_opened.append(was_opened.set)
        await self._listen()
        self._tasks.spawn(self._keep_listening(was_opened))

    async def close(self) -> None:
        """Stop listening, and end the commands that are under way."""
        if self._server:
            self._server.close()
            self._unlink()
        await self._tasks.stop()

    async def _keep_listening(self, was_opened: asyncio.Event) -> None:
        while await was_opened.wait():
            was_opened.clear()
            with contextlib.suppress(OSError):
                if self._bound and os.path.samestat(self._bound, os.stat(self._path)):
                    continue
            await self._listen()

    async def _listen(self) -> None:
        """The folder is locked, so a socket that is already there is a leftover."""
        if self._server:
            self._server.close()
        self._unlink()
        listening = socket.socket(socket.AF_UNIX)
        try:
            listening.bind(self._path)
            os.chmod(self._path, 0o600)
            self._bound = os.stat(self._path)
        except OSError as error:
            listening.close()
            self._server = self._bound = None
            log.warning("no control socket (%s), so commands cannot reach this daemon", error.strerror)
        else:
            self._server = await asyncio.start_unix_server(self._on_connect, sock=listening)

    def _on_connect(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._tasks.spawn(answer_requests(self._admin, reader, writer))

    def _unlink(self) -> None:
        with contextlib.suppress(OSError):
            os.unlink(self._path)
