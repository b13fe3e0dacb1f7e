"""The cache that several machines share, in Redis. Whatever goes wrong costs only the sharing."""

import asyncio
import contextlib
import logging
import os
import time
from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple, cast

import cbor2
from redis.asyncio.client import PubSub, Redis
from redis.exceptions import RedisError, ResponseError, WatchError

from dnscache.background import run_together, wait_until_set
from dnscache.errors import WarnOnce
from dnscache.store import keys, record
from dnscache.store.identity import Identity, wall_time_at
from dnscache.store.leveldb.clock import uptime
from dnscache.store.protocol import Store
from dnscache.store.redis_client import CALL_TIMEOUT, describe_failure, remedy_for
from dnscache.store.redis_search import Names, delete_names, mentions

log = logging.getLogger("dnscache")

KEY_EXPIRY = 7 * 86400
_MIN_RECONNECT_PAUSE, _MAX_RECONNECT_PAUSE = 0.5, 60.0
_CHECK_EVERY = 2.0  # While Redis is in use, the subscription is checked this often.
_FOREVER = 1e9  # Older versions of redis-py take a timeout of None for the default timeout.
_START_UP_WAIT = 0.2
_MAX_UNWRITTEN = 10_000
_MAX_REFUSED_FLUSHES = 100
_BATCH = 100
# A daemon that validates must not learn from one that does not.
_PLAIN, _VALIDATED = b"plain:", b"dnssec:"

Matches = Callable[[bytes], bool]
OnFlush = Callable[[list[str]], None]


class _Flush(NamedTuple):
    """The names that a flush was about, and when it was made."""

    patterns: list[str]
    names: Names
    time: float
    uptime: float  # In case the clock is set forward.


class RedisStore:
    """A `resolver.sharing.SharedStore`. It connects in `run`. `local` is this machine's database."""

    def __init__(self, client: Redis, prefix: str, wait: float, is_validating: bool, local: Store) -> None:
        self._client = client
        self._database = self._client.connection_pool.connection_kwargs.get("db", 0)
        self._prefix = prefix.encode()
        self._own_prefix = self._prefix + (_VALIDATED if is_validating else _PLAIN)
        self._channel = self._prefix + b"flush"
        self._wait = wait
        self._sender = os.urandom(8)  # Marks our own flush messages.
        self._identity = Identity(local, KEY_EXPIRY)
        self._is_connected = self._is_reported_down = False
        self._warn_once = WarnOnce()
        self._wanted: list[tuple[bytes, asyncio.Future[bytes | None]]] = []
        self._read_started: float | None = None
        self._unwritten: dict[bytes, bytes] = {}
        self._unsent_flushes: list[_Flush] = []
        self._refused_flushes: deque[_Flush] = deque(maxlen=_MAX_REFUSED_FLUSHES)
        self._has_reads, self._has_writes = asyncio.Event(), asyncio.Event()
        self._has_tried, self._was_used, self._has_heard = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._writing = asyncio.Lock()

    @property
    def is_available(self) -> bool:
        """Whether Redis is connected, and no read is overdue."""
        is_slow = self._read_started is not None and time.monotonic() - self._read_started > self._wait
        return self._is_connected and not is_slow

    async def get(self, key: bytes) -> bytes | None:
        """The shared record, or None if there is none or it does not come in time."""
        future: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self._wanted.append((key, future))
        self._has_reads.set()
        self._was_used.set()
        # Only the waiting ends at the timeout. To cancel the command would close the connection.
        await asyncio.wait([future], timeout=self._wait)
        return self._without_forgotten(key, future.result()) if future.done() else None

    def merge(self, key: bytes, value: bytes) -> None:
        """Queue a record, to be merged with the shared one."""
        self._was_used.set()
        allowed = self._is_connected and len(self._unwritten) < _MAX_UNWRITTEN
        if allowed and (new := self._without_forgotten(key, value)):
            self._identity.note_use()
            older = self._unwritten.get(key)
            self._unwritten[key] = (older and record.merge(key, older, new, time.time())) or new
            self._has_writes.set()

    def forget_identity(self) -> None:
        """Never again read or write what was learned until now. Redis keeps it for the other machines."""
        self._identity.change()
        self._unwritten.clear()

    def drop_unwritten(self, matches: Matches) -> None:
        """Take the records that mention these names off the queue."""
        for key in [key for key, value in self._unwritten.items() if mentions(key, value, matches)]:
            del self._unwritten[key]

    async def flush(self, patterns: list[str], names: Names) -> bool:
        """Delete the names and tell the other machines. False if refused, or put off until we reconnect."""
        self.drop_unwritten(names.matches)
        self._unsent_flushes.append(flush := _Flush(patterns, names, time.time(), uptime()))
        if self._is_connected:
            with contextlib.suppress(RedisError, OSError):
                await self._send_flushes()
        self._has_writes.set()
        self._was_used.set()
        return flush not in (*self._unsent_flushes, *self._refused_flushes)

    async def first_attempt(self) -> None:
        """Wait briefly for the first connection, so that the first queries after a start can use it."""
        await wait_until_set(self._has_tried, _START_UP_WAIT)

    async def run(self, on_flush: OnFlush) -> None:
        """Stay connected until cancelled, and pass the flushes of other machines to `on_flush`."""
        pause = _MIN_RECONNECT_PAUSE
        while True:
            try:
                await self._stay_connected(on_flush)
            except (RedisError, OSError) as error:
                pause = _MIN_RECONNECT_PAUSE if self._is_connected else min(2 * pause, _MAX_RECONNECT_PAUSE)
                self._is_connected, self._read_started = False, None
                self._wanted.clear()
                self._has_tried.set()
                if not self._is_reported_down:
                    self._is_reported_down = True
                    cause = describe_failure(error)
                    log.warning("the shared cache is unavailable, so it is skipped: %s", cause)
            finally:
                with contextlib.suppress(RedisError, OSError):
                    await asyncio.wait_for(self._client.connection_pool.disconnect(), 0.1)
            # An idle daemon tries ever more rarely, but the next lookup ends its pause.
            self._was_used.clear()
            await asyncio.sleep(_MIN_RECONNECT_PAUSE)
            await wait_until_set(self._was_used, pause - _MIN_RECONNECT_PAUSE)

    async def _stay_connected(self, on_flush: OnFlush) -> None:
        async with self._client.pubsub() as subscription:
            await subscription.connect()
            await run_together(self._listen(subscription, on_flush), self._share(subscription))

    async def _share(self, subscription: PubSub) -> None:
        await self._subscribe(subscription)
        await self._send_flushes()
        self._is_connected = True
        self._has_tried.set()
        if self._is_reported_down:
            self._is_reported_down = False
            log.warning("the shared cache is available again")
        await run_together(self._read(), self._write(), self._keep_subscribed(subscription))

    async def _keep_subscribed(self, subscription: PubSub) -> None:
        while True:
            await asyncio.sleep(_CHECK_EVERY)
            await self._was_used.wait()
            await self._subscribe(subscription)

    async def _subscribe(self, subscription: PubSub) -> None:
        """Subscribing again is harmless. It finds a half-open connection, and retries after a refusal."""
        self._was_used.clear()
        self._has_heard.clear()
        await subscription.subscribe(self._channel)
        if not await wait_until_set(self._has_heard, CALL_TIMEOUT):
            raise TimeoutError

    async def _listen(self, subscription: PubSub, on_flush: OnFlush) -> None:
        while True:
            try:
                message = await subscription.get_message(timeout=_FOREVER)
            except ResponseError as error:
                self._report_refusal("subscriptions, so other machines' flushes are missed", error)
            else:
                if message is None:  # This is how redis-py reports that the kernel's keepalive gave up.
                    raise TimeoutError
                if message["type"] == "message":
                    self._on_message(record.decode_map(message["data"]), on_flush)
            self._has_heard.set()

    def _on_message(self, fields: dict[str, object], on_flush: OnFlush) -> None:
        # All databases of a server share its channels. Release 1.0.0 does not say which one it means.
        is_for_us = fields.get("db", self._database) == self._database and fields.get("from") != self._sender
        patterns = fields.get("flush")
        if is_for_us and isinstance(patterns, list) and all(isinstance(each, str) for each in patterns):
            on_flush(patterns)

    def _without_forgotten(self, key: bytes, value: bytes | None) -> bytes | None:
        """Leave out what is older than the identity, or than a flush that Redis has not carried out."""
        flushes = (*self._unsent_flushes, *self._refused_flushes)
        since: float = self._identity.since()
        if value is None or not (flushes or since):
            return value
        for flush in flushes:
            if mentions(key, value, flush.names.matches):
                since = max(since, flush.time, wall_time_at(flush.uptime))
        for question in keys.questions_at(key):
            entry = record.decode(question, value)
            # A time in the future says nothing about when the entry was really learned.
            if entry and since and not since < entry.learned_at <= time.time() + 1:
                value = record.encode_addresses(question, None, value) if keys.is_address(question) else None
        return value

    async def _read(self) -> None:
        while True:
            await self._has_reads.wait()
            self._has_reads.clear()
            wanted, self._wanted = self._wanted, []
            self._read_started = time.monotonic()
            values = await self._values_at([self._own_prefix + key for key, _ in wanted])
            self._read_started = None
            for (_, future), value in zip(wanted, values, strict=True):
                future.set_result(value)

    async def _values_at(self, shared_keys: list[bytes]) -> list[bytes | None]:
        try:
            return cast(list[bytes | None], await self._client.mget(shared_keys)) if shared_keys else []
        except ResponseError as error:
            self._report_refusal("reads, so nothing is learned from it", error)
            return [None] * len(shared_keys)

    async def _write(self) -> None:
        while True:
            await self._has_writes.wait()
            self._has_writes.clear()
            await self._send_flushes()
            while self._unwritten:
                async with self._writing:
                    if batch := dict(islice(self._unwritten.items(), _BATCH)):
                        await self._write_batch(batch)

    async def _write_batch(self, batch: dict[bytes, bytes]) -> None:
        shared_keys = [self._own_prefix + key for key in batch]
        try:
            async with self._client.pipeline() as transaction:
                await transaction.watch(*shared_keys)
                old_values = cast(list[bytes | None], await transaction.mget(shared_keys))
                transaction.multi()
                for key, old in zip(batch, old_values, strict=True):
                    # A flush or a new identity may have changed the queue while we waited.
                    if key in self._unwritten:
                        batch[key] = self._unwritten[key]
                        if merged := record.merge(key, old, batch[key], time.time()):
                            transaction.set(self._own_prefix + key, merged, ex=KEY_EXPIRY)
                await transaction.execute()
        except WatchError:
            return  # Another machine wrote first, so merge again.
        except ResponseError as error:
            self._report_refusal("writes, so this machine's answers are not shared", error)
        for key, value in batch.items():
            if self._unwritten.get(key) is value:
                del self._unwritten[key]

    async def _send_flushes(self) -> None:
        async with self._writing:
            while self._unsent_flushes:
                flush = self._unsent_flushes[0]
                is_deleted = await self._delete(flush.names)
                is_announced = await self._announce(flush.patterns)
                # The second pass takes what the others wrote before they heard.
                if not (is_deleted and await self._delete(flush.names) and is_announced):
                    self._refused_flushes.append(flush)
                del self._unsent_flushes[0]

    async def _announce(self, patterns: list[str]) -> bool:
        message = cbor2.dumps({"flush": patterns, "from": self._sender, "db": self._database})
        try:
            await self._client.publish(self._channel, message)
        except ResponseError as error:
            self._report_refusal("publishing, so other machines miss this one's flushes", error)
            return False
        return True

    async def _delete(self, names: Names) -> bool:
        try:
            await delete_names(self._client, (self._prefix + _PLAIN, self._prefix + _VALIDATED), names)
        except ResponseError as error:
            self._report_refusal("deleting, so flushed names may stay in it", error)
            return False
        return True

    def _report_refusal(self, what: str, error: ResponseError) -> None:
        """Log once for each function and cause."""
        self._warn_once(f"the shared cache refuses {what}: {remedy_for(error, self._prefix.decode())}")
