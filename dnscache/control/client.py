"""Reach a database: through its daemon, or else through a child process that serves the same requests."""

import asyncio
import contextlib
import logging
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
from dnscache.control.purge import Purger
from dnscache.control.service import LENGTH_SIZE, answer_requests, connect, frame
from dnscache.errors import UserError, printable
from dnscache.privileges import become, forbid_core_dumps
from dnscache.store import keys
from dnscache.store.keys import KeyRange
from dnscache.store.leveldb import contents, folder
from dnscache.store.leveldb.folder import DatabaseInUse, Folder
from dnscache.store.leveldb.store import LevelStore
from dnscache.store.leveldb.writer import Writer

log = logging.getLogger("dnscache")

_WAIT_FOR_LOCK = 5.0  # A daemon may be starting or stopping, or another command finishing.
_WAIT_FOR_HEALTH = 5.0


class AdminClient:
    """A command's side of the connection to an `Admin`."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._awaited: list[Any] | None = None  # Where the result of an unfinished `call_ahead` belongs.
        self.has_learned = False

    def call(
        self, operation: str, *arguments: object, while_waiting: Callable[[], None] | None = None
    ) -> Any:
        """Run one of `Admin.OPERATIONS`, and return its result. Raises UserError."""
        self._send(operation, arguments)
        while while_waiting and not select.select([self._connection], [], [], 0.1)[0]:
            while_waiting()
        return self._result()

    def call_ahead(self, operation: str, *arguments: object) -> Callable[[], Any]:
        """As `call`, but both sides work at once. The function that is returned waits for the result."""
        self._send(operation, arguments)
        results: list[Any] = []
        self._awaited = results

        def wait() -> Any:
            self._take_awaited()
            return results[0]

        return wait

    def get(self, key: bytes) -> bytes | None:
        """The value under this key, if there is one."""
        value: bytes | None = self.call("get", key)
        return value

    def scan(self, key_range: KeyRange) -> Iterator[tuple[bytes, bytes]]:
        """The records of the range, in order."""
        found = self.call("scan", *key_range)
        while found:
            next_slice = self.call_ahead("scan", keys.just_after(found[-1][0]), key_range[1])
            yield from found
            found = next_slice()

    def policy(self) -> Policy:
        """The options that the daemon last ran with."""
        return Policy.decode(self.get(keys.POLICY))

    def _send(self, operation: str, arguments: tuple[object, ...]) -> None:
        self.has_learned |= operation == "learn"
        with _interrupt_afterwards():
            request = frame([operation, *arguments])
        self._take_awaited()
        with contextlib.suppress(ConnectionError):  # What the other side said before it went explains more.
            self._connection.sendall(request)

    def _take_awaited(self) -> None:
        results, self._awaited = self._awaited, None
        if results is not None:
            results.append(self._result())

    def _result(self) -> Any:
        data = self._receive(int.from_bytes(self._receive(LENGTH_SIZE)))
        with _interrupt_afterwards():
            response = cbor2.loads(data)
        if "error" in response:
            raise UserError(response["error"])
        return response["result"]

    def _receive(self, size: int) -> bytes:
        data = bytearray()
        with contextlib.suppress(ConnectionError):
            while len(data) < size and (piece := self._connection.recv(size - len(data))):
                data += piece
        if len(data) < size:
            raise UserError("dnscache stopped before the command was done: run it again")
        return bytes(data)


@contextlib.contextmanager
def open_database(path: str, *, create: bool = False, needs_daemon: bool = False) -> Iterator[AdminClient]:
    """Reach the database in this folder. With `needs_daemon`, fail unless a daemon answers promptly."""
    forbid_core_dumps()
    if not contents.is_database(path):
        if not create:
            raise UserError(f"{path} is not a dnscache database: name the folder that the daemon uses")
        folder.create(path)
    try:
        with _reach(path, needs_daemon) as connection:
            yield (database := AdminClient(connection))
            if database.has_learned:
                database.call("save")
    except (TimeoutError, BlockingIOError):
        if not needs_daemon:
            raise
        raise UserError(f"the daemon on {path} does not answer: restart it") from None


def _reach(path: str, needs_daemon: bool) -> contextlib.AbstractContextManager[socket.socket]:
    deadline = time.monotonic() + _WAIT_FOR_LOCK
    while (connection := connect(path, _WAIT_FOR_HEALTH if needs_daemon else None)) is None:
        if needs_daemon:
            raise UserError(f"no daemon is running on {path}")
        try:
            return _child(Folder(path))
        except DatabaseInUse:
            if os.statvfs(path).f_flag & os.ST_RDONLY:  # A daemon cannot make its socket there.
                log.warning("%s is read-only and in use, so this shows only what its files hold", path)
                return _child(Folder(path, needs_lock=False))
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)
    return connection


@contextlib.contextmanager
def _interrupt_afterwards() -> Iterator[None]:
    """Hold Ctrl-C back, since cbor2 and a fork can each swallow a KeyboardInterrupt."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def _child(locked: Folder) -> Iterator[socket.socket]:
    """Serve the database from a child process. It becomes the folder's owner, so root leaves no files."""
    ours, theirs = socket.socketpair()
    with _interrupt_afterwards():  # The child never returns from here, so Ctrl-C never reaches it.
        child = os.fork()
        if child == 0:
            ours.close()
            _run_child(locked, theirs)
    theirs.close()
    locked.close()
    try:
        yield ours
    except KeyboardInterrupt:
        os.kill(child, signal.SIGKILL)  # The database is safe from death at any step.
        raise
    finally:
        ours.close()
        if os.waitpid(child, 0)[1]:
            from dnscache.store.leveldb.view import remove_abandoned

            remove_abandoned()


def _run_child(locked: Folder, connection: socket.socket) -> NoReturn:
    try:
        os.umask(0o077)
        locked.enter()
        owner = os.stat(".")
        locked.give_to(owner.st_uid, owner.st_gid)  # A daemon may have run as root in the user's folder.
        become(owner.st_uid, owner.st_gid, [])
        asyncio.run(_serve(locked, connection))
    except (UserError, OSError) as error:
        connection.sendall(frame({"error": printable(str(error))}))
    finally:
        os._exit(0)


async def _serve(locked: Folder, connection: socket.socket) -> None:
    async with contextlib.aclosing(LevelStore(locked)) as store:
        await store.open()
        cache = Cache(store, Policy.decode(store.get(keys.POLICY)))
        writer = Writer(store, cache)
        admin = Admin(store, cache, writer, Purger(store, cache, writer))
        await answer_requests(admin, *await asyncio.open_unix_connection(sock=connection))
