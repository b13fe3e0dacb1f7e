"""The control socket in the database folder. Each request and response is CBOR after a four-byte length."""

import asyncio
import contextlib
import os
import socket
from typing import Any

import cbor2

from dnscache.background import Background
from dnscache.control.admin import Admin
from dnscache.errors import UserError
from dnscache.store.leveldb.contents import CONTROL_SOCKET
from dnscache.store.leveldb.folder import Folder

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
        return {"error": str(error)}
    except (cbor2.CBORDecodeError, TypeError, ValueError):
        return {"error": "the daemon did not understand this command: restart it after an upgrade"}


class ControlSocket:
    """The Unix socket in the database folder through which commands reach the daemon."""

    def __init__(self, admin: Admin, folder: Folder) -> None:
        self._admin = admin
        self._path = socket_path(folder.descriptor)
        self._server: asyncio.Server | None = None
        self._sessions = Background()

    async def start(self) -> None:
        """Listen. The folder is locked, so a socket that is already there is a leftover."""
        self._unlink()
        listening = socket.socket(socket.AF_UNIX)
        try:
            listening.bind(self._path)
            os.chmod(self._path, 0o600)
        except OSError:
            listening.close()
            raise
        self._server = await asyncio.start_unix_server(self._on_connect, sock=listening)

    async def close(self) -> None:
        """Stop listening, and end the commands that are under way."""
        if self._server:
            self._server.close()
            self._unlink()
        await self._sessions.stop()

    def _on_connect(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._sessions.spawn(answer_requests(self._admin, reader, writer))

    def _unlink(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._path)
