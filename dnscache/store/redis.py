"""The cache that several machines share, in Redis. Whatever goes wrong costs only the sharing."""

import asyncio
import contextlib
import logging
import os
import re
import time
from collections.abc import Callable
from itertools import islice
from typing import cast

import cbor2
from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError, ResponseError, WatchError

from dnscache.errors import UserError
from dnscache.store import keys, record

log = logging.getLogger("dnscache")

KEY_EXPIRY = 7 * 86400
_CALL_TIMEOUT = 1.0
_RECONNECT_EVERY = 0.5
_PING_EVERY = 2.0
_START_UP_WAIT = 0.2
_MAX_UNWRITTEN = 10_000
_BATCH = 100
# A daemon that validates must not learn from one that does not.
_PLAIN, _VALIDATED = b"plain:", b"dnssec:"

Matches = Callable[[bytes], bool]


class RedisStore:
    """A `resolver.sharing.SharedStore`. `run` keeps it connected."""

    def __init__(self, url: str, prefix: str, wait: float, is_validating: bool) -> None:
        self.on_flush: Callable[[list[str]], None] = lambda patterns: None
        self._url = url
        self._prefix = prefix.encode()
        self._own_prefix = self._prefix + (_VALIDATED if is_validating else _PLAIN)
        self._channel = self._prefix + b"flush"
        self._wait = wait
        self._identity = os.urandom(8)
        self._client = self._new_client()
        self._is_connected = False
        self._problem: str | None = None
        self._is_refusing = False
        self._wanted: list[tuple[bytes, asyncio.Future[bytes | None]]] = []
        self._read_started: float | None = None
        self._unwritten: dict[bytes, bytes] = {}
        self._unsent_flushes: list[tuple[list[str], Matches]] = []
        self._has_reads, self._has_writes = asyncio.Event(), asyncio.Event()
        self._has_tried = asyncio.Event()
        self._writing = asyncio.Lock()

    @property
    def is_available(self) -> bool:
        is_slow = self._read_started is not None and time.monotonic() - self._read_started > self._wait
        return self._is_connected and not is_slow

    async def get(self, key: bytes) -> bytes | None:
        future: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self._wanted.append((key, future))
        self._has_reads.set()
        # Never a cancellation of the call itself, which would cost the connection.
        await asyncio.wait([future], timeout=self._wait)
        return future.result() if future.done() else None

    def merge(self, key: bytes, value: bytes) -> None:
        if self._is_connected and len(self._unwritten) < _MAX_UNWRITTEN:
            if older := self._unwritten.get(key):
                value = record.merge(key, older, value, time.time()) or value
            self._unwritten[key] = value
            self._has_writes.set()

    def drop_unwritten(self, matches: Matches) -> None:
        for key in [key for key in self._unwritten if _is_about(key, matches)]:
            del self._unwritten[key]

    async def flush(self, patterns: list[str], matches: Matches) -> bool:
        """Delete, and tell the other machines. If that fails it is done on reconnecting, and this says so."""
        self.drop_unwritten(matches)
        self._unsent_flushes.append((patterns, matches))
        if self._is_connected:
            with contextlib.suppress(RedisError, OSError):
                await self._send_flushes()
        self._has_writes.set()
        return not self._unsent_flushes

    async def first_attempt(self) -> None:
        """Lets the first queries after a start use the shared cache, without depending on it."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._has_tried.wait(), _START_UP_WAIT)

    async def run(self) -> None:
        try:
            while True:
                try:
                    await self._stay_connected()
                except* (RedisError, OSError) as errors:
                    self._is_connected, self._read_started = False, None
                    self._wanted.clear()
                    self._has_tried.set()
                    if self._problem is None:
                        self._problem = self._describe(errors.exceptions[0])
                        log.warning("the shared cache is unavailable, so it is skipped: %s", self._problem)
                await self._disconnect()
                await asyncio.sleep(_RECONNECT_EVERY)
        finally:
            await self._disconnect()

    def _new_client(self) -> Redis:
        try:
            client: Redis = Redis.from_url(
                self._url,
                socket_timeout=_CALL_TIMEOUT,
                socket_connect_timeout=_CALL_TIMEOUT,
                retry=Retry(NoBackoff(), 0),
            )
            client.connection_pool.make_connection()  # Finds unknown parameters; connects nothing.
        except (RedisError, TypeError, ValueError):
            # The library's message may quote a part of the password.
            raise UserError(
                "--shared-cache: write it like redis://[:PASSWORD@]HOST[:PORT][/NUMBER]"
            ) from None
        return client

    async def _disconnect(self) -> None:
        with contextlib.suppress(RedisError, OSError):
            async with asyncio.timeout(0.1):
                await self._client.connection_pool.disconnect()

    async def _stay_connected(self) -> None:
        async with self._client.pubsub() as subscription:
            await subscription.subscribe(self._channel)
            await self._client.ping()
            await self._send_flushes()
            self._is_connected = True
            self._has_tried.set()
            if self._problem:
                self._problem = None
                log.warning("the shared cache is available again")
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._read())
                tasks.create_task(self._write())
                while True:
                    message = await subscription.get_message(timeout=_PING_EVERY)
                    if message is None:
                        await subscription.ping()
                    elif message["type"] == "message":
                        self._on_message(record.decode_map(message["data"]))

    def _on_message(self, fields: dict[str, object]) -> None:
        patterns = fields.get("flush")
        is_valid = isinstance(patterns, list) and all(isinstance(pattern, str) for pattern in patterns)
        if isinstance(patterns, list) and is_valid and fields.get("from") != self._identity:
            self.on_flush(patterns)

    async def _read(self) -> None:
        while True:
            await self._has_reads.wait()
            self._has_reads.clear()
            wanted, self._wanted = self._wanted, []
            if wanted:
                self._read_started = time.monotonic()
                values = await self._client.mget([self._own_prefix + key for key, _ in wanted])
                self._read_started = None
                for (_, future), value in zip(wanted, values, strict=True):
                    future.set_result(value if isinstance(value, bytes) else None)

    async def _write(self) -> None:
        while True:
            await self._has_writes.wait()
            self._has_writes.clear()
            await self._send_flushes()
            while self._unwritten:
                async with self._writing:
                    await self._write_batch(dict(islice(self._unwritten.items(), _BATCH)))

    async def _write_batch(self, batch: dict[bytes, bytes]) -> None:
        shared_keys = [self._own_prefix + key for key in batch]
        try:
            async with self._client.pipeline() as transaction:
                await transaction.watch(*shared_keys)
                old_values = cast(list[bytes | None], await transaction.mget(shared_keys))
                transaction.multi()
                for (key, value), old in zip(batch.items(), old_values, strict=True):
                    if key in self._unwritten and (merged := record.merge(key, old, value, time.time())):
                        transaction.set(self._own_prefix + key, merged, ex=KEY_EXPIRY)
                await transaction.execute()
            self._is_refusing = False
        except WatchError:
            return  # Another machine wrote first, so merge again.
        except ResponseError as error:  # Full, or read-only. The text could quote a key, which is a name.
            if not self._is_refusing:
                log.warning("the shared cache refuses writes (%s), so it is only read", type(error).__name__)
            self._is_refusing = True
        for key, value in batch.items():
            if self._unwritten.get(key) is value:
                del self._unwritten[key]

    async def _send_flushes(self) -> None:
        async with self._writing:
            while self._unsent_flushes:
                patterns, matches = self._unsent_flushes[0]
                await self._delete(matches)
                await self._client.publish(
                    self._channel, cbor2.dumps({"flush": patterns, "from": self._identity})
                )
                await self._delete(matches)  # What the others wrote before they heard.
                del self._unsent_flushes[0]

    async def _delete(self, matches: Matches) -> None:
        for prefix in (self._prefix + _PLAIN, self._prefix + _VALIDATED):
            cursor, glob = None, re.sub(rb"[*?[\]\\]", rb"\\\g<0>", prefix) + b"*"
            while cursor != 0:
                cursor, found = await self._client.scan(cursor or 0, glob, count=500)
                doomed = [
                    key for key in found if isinstance(key, bytes) and _is_about(key[len(prefix) :], matches)
                ]
                if doomed:
                    await self._client.delete(*doomed)

    def _describe(self, error: BaseException) -> str:
        if isinstance(error, ResponseError):  # It may quote the command, with a name or the password.
            return f"it refused a command ({type(error).__name__})"
        return str(error) or type(error).__name__


def _is_about(key: bytes, matches: Matches) -> bool:
    return any(matches(question.name) for question in keys.questions_at(key)[:1])
