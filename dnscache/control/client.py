"""Reach a database: through its daemon, or else through a child process that serves the same requests."""

import asyncio
import contextlib
import os
import select
import signal
import socket
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import cbor2

from dnscache.cache.cache import Cache
from dnscache.cache.policy import Policy
from dnscache.control.admin import Admin
from dnscache.control.framing import LENGTH_SIZE, frame, socket_path
from dnscache.control.service import answer_requests
from dnscache.errors import UserError
from dnscache.privileges import become
from dnscache.store import keys
from dnscache.store.leveldb import folder
from dnscache.store.leveldb.folder import DatabaseInUse, Folder
from dnscache.store.leveldb.store import KeyRange, LevelStore

_WAIT_FOR_LOCK = 5.0  # A daemon may be starting or stopping, or another command finishing.


class Database:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def call(
        self, operation: str, *arguments: object, while_waiting: Callable[[], None] | None = None
    ) -> Any:
        with contextlib.suppress(ConnectionError):  # What it said before it went explains more.
            self._connection.sendall(frame([operation, *arguments]))
        while while_waiting and not select.select([self._connection], [], [], 0.1)[0]:
            while_waiting()
        response = cbor2.loads(self._receive(int.from_bytes(self._receive(LENGTH_SIZE))))
        if "error" in response:
            raise UserError(response["error"])
        return response["result"]

    def get(self, key: bytes) -> bytes | None:
        value: bytes | None = self.call("get", key)
        return value

    def scan(self, key_range: KeyRange) -> Iterator[tuple[bytes, bytes]]:
        start, stop = key_range
        while page := self.call("scan", start, stop):
            yield from page
            start = page[-1][0] + b"\0"

    def policy(self) -> Policy:
        return Policy.decode(self.get(keys.POLICY))

    def _receive(self, size: int) -> bytes:
        data = bytearray()
        with contextlib.suppress(ConnectionError):
            while len(data) < size and (piece := self._connection.recv(size - len(data))):
                data += piece
        if len(data) < size:
            raise UserError("dnscache stopped before the command was done: run it again")
        return bytes(data)


@contextlib.contextmanager
def open_database(path: str, *, create: bool = False, needs_daemon: bool = False) -> Iterator[Database]:
    if create and not folder.is_database(path):
        folder.create(path)
    elif not folder.is_database(path):
        raise UserError(f"{path} is not a dnscache database: name the folder that the daemon uses")
    deadline = time.monotonic() + _WAIT_FOR_LOCK
    while (connection := _connect(path)) is None:
        if needs_daemon:
            raise UserError(f"no daemon is running on {path}")
        try:
            locked = Folder(path)
        except DatabaseInUse:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)
        else:
            with _child(locked) as connection:
                yield Database(connection)
            return
    with connection:
        yield Database(connection)


def _connect(path: str) -> socket.socket | None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.connect(socket_path(descriptor))
    except (FileNotFoundError, ConnectionRefusedError):
        connection.close()
        return None
    finally:
        os.close(descriptor)
    return connection


@contextlib.contextmanager
def _child(locked: Folder) -> Iterator[socket.socket]:
    """A process of its own can become the folder's owner, so root leaves no file behind."""
    ours, theirs = socket.socketpair()
    child = os.fork()
    if child == 0:
        ours.close()
        _run_child(locked, theirs)
    theirs.close()
    locked.close()
    try:
        with ours:
            yield ours
    finally:
        os.waitpid(child, 0)


def _run_child(locked: Folder, connection: socket.socket) -> NoReturn:
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # It ends, cleanly, when the parent hangs up.
        os.umask(0o077)
        locked.enter()
        owner = os.stat(".")
        become(owner.st_uid, owner.st_gid, [])
        asyncio.run(_serve(locked, connection))
    except (UserError, OSError) as error:
        connection.sendall(frame({"error": str(error)}))
    finally:
        os._exit(0)


async def _serve(locked: Folder, connection: socket.socket) -> None:
    store = LevelStore(locked)
    try:
        if store.problem:
            raise store.unavailable()
        admin = Admin(store, Cache(store, Policy.decode(store.get(keys.POLICY))))
        await answer_requests(admin, *await asyncio.open_unix_connection(sock=connection))
    finally:
        await store.close()
