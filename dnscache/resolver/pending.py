"""Work that is under way upstream: one job however many clients wait for it, and never too much of it."""

import asyncio
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Hashable
from typing import NamedTuple

from dnscache.background import report_fault
from dnscache.stats import Stats
from dnscache.store.entry import Entry
from dnscache.upstream.exchange import Exchange
from dnscache.upstream.pool import Pool
from dnscache.wire.codes import EDE_NO_REACHABLE_AUTHORITY, NOTIMP, SERVFAIL
from dnscache.wire.message import Message, Question

MAX_PENDING = 2048
_MAX_WAITERS = 16_384
# A failure is remembered this long (RFC 9520) when several waited for it. That is the mark of a
# forwarding loop, whose retries would otherwise keep each other alive.
_REMEMBER_FAILURE = 1.0

Client = str | None  # A client's address, or None for work of our own.


class Result(NamedTuple):
    """How a job ended. With no packet, message or entry it is a failure, and `rcode` is the code to give."""

    packet: bytes | None = None
    message: Message | None = None
    entry: Entry | None = None
    is_volatile: bool = False  # The entry may not be stored, so it is only for those who asked.
    is_secure: bool = False
    is_bogus: bool = False
    is_datagram: bool = False
    is_silence: bool = False  # The upstream did not reply at all.
    rcode: int = SERVFAIL
    extended_error: int | None = None

    @property
    def is_relayed(self) -> bool:
        """Whether this is the upstream's reply as it came, which was neither validated nor learned."""
        return self.packet is not None


Waiter = Callable[[Result], None]


class Job(ABC):
    """Waits for one exchange with the upstream, and passes its reply to every client that has joined.

    If the upstream is known not to answer, the clients get a failure early, while the exchange goes on.
    """

    def __init__(self, pending: "PendingJobs", key: Hashable, question: Question, pool: Pool) -> None:
        self.pending = pending
        self.key = key
        self.question = question
        self.pool = pool
        self.client: Client = None  # Whose share of the room this job takes.
        self.waiters: list[tuple[Client, Waiter]] = []
        self.exchange: Exchange | None = None
        self.task: asyncio.Task[None] | None = None
        self.result: Result | None = None  # Once it is set, a client that joins gets it at once.
        self.is_forgotten = False  # Its name was flushed, so its reply must not be learned.
        self._has_failed_early = False
        self._wait_timer: asyncio.TimerHandle | None = None

    @abstractmethod
    def start(self) -> None:
        """Begin the work. No result may be given before this returns."""

    def join(self, client: Client, waiter: Waiter) -> None:
        """Call the waiter once: with the result, or with a failure if the upstream is not worth the wait."""
        if self.result is not None:
            waiter(self.result)
        elif self._has_failed_early and not self._wait_timer and not self._retry_for_new_client():
            waiter(self.no_reply_result())
        else:
            self.waiters.append((client, waiter))
            self.pending.waiting.take(client)
            if self._wait_timer is None:
                loop = asyncio.get_running_loop()
                if (seconds := self.pool.patience(self.question, loop.time())) is not None:
                    self._wait_timer = loop.call_later(seconds, self._fail_waiters_early)

    def no_reply_result(self) -> Result:
        """The result when no reply comes: NOTIMP if the upstream always refuses the type, else SERVFAIL."""
        if self.pool.refuses(self.question.type):
            return Result(rcode=NOTIMP)
        return Result(is_silence=True, extended_error=EDE_NO_REACHABLE_AUTHORITY)

    def publish(self, result: Result) -> None:
        """Give the result to the clients that wait, and to any that join later. The job goes on."""
        self.result = result
        self._answer_waiters(result)

    def finish(self, result: Result) -> None:
        """Publish the result, and make room for another job."""
        self.pending.remove(self)
        self.publish(result)

    def fail(self, result: Result) -> None:
        """Finish with a failure, which is remembered for a moment if several clients were waiting."""
        if len(self.waiters) > 1:
            self.pending.remember_failure(self.key)
        self.finish(result)

    def close(self) -> None:
        """Send nothing more, and stop listening."""
        if self.exchange:
            self.exchange.close()
        if self.task:
            self.task.cancel()

    def _retry_for_new_client(self) -> bool:
        """Send the query again if that is due, since another client asks. Says whether it should wait."""
        if self.pool.patience(self.question, asyncio.get_running_loop().time()) is None:
            self._has_failed_early = False  # The upstream is back, so it is worth waiting for again.
        has_sent = self.exchange is not None and self.exchange.send_again()
        return has_sent or not self._has_failed_early

    def _fail_waiters_early(self) -> None:
        self._wait_timer = None
        if self.pool.patience(self.question, asyncio.get_running_loop().time()) is None:
            return  # The upstream has come back meanwhile.
        if self.exchange and self.exchange.is_closed:
            return  # The reply is here, and is being validated.
        self._has_failed_early = True
        if self.exchange:
            self.exchange.note_timeout()
        self._answer_waiters(self.no_reply_result())

    def _answer_waiters(self, result: Result) -> None:
        if self._wait_timer:
            self._wait_timer.cancel()
            self._wait_timer = None
        waiters, self.waiters = self.waiters, []
        for client, waiter in waiters:
            self.pending.waiting.give_back(client)
            try:
                waiter(result)
            except Exception as error:
                report_fault(error)


class _Shares:
    """Counts what each client holds of a limited number of places, so that one cannot shut out others."""

    def __init__(self) -> None:
        self.total = 0
        self._held: dict[Client, int] = {}

    def has_room(self, client: Client, capacity: int) -> bool:
        """Whether this client may take a place.

        When all are taken, a client that holds less than an equal share still gets one, until twice
        `capacity` are in use.
        """
        if self.total < capacity:
            return True
        held = self._held.get(client, 0)
        return self.total < 2 * capacity and held < capacity / (len(self._held) + (not held))

    def take(self, client: Client) -> None:
        self.total += 1
        self._held[client] = self._held.get(client, 0) + 1

    def give_back(self, client: Client) -> None:
        self.total -= 1
        if held := self._held.pop(client) - 1:
            self._held[client] = held


class PendingJobs:
    """The jobs under way, by what they ask. It limits their number, and that of the waiting clients."""

    def __init__(self, stats: Stats, timeout: float) -> None:
        self.stats = stats
        self.timeout = timeout
        self.capacity = MAX_PENDING
        self.by_key: dict[Hashable, Job] = {}
        self.jobs: set[Job] = set()  # These include forgotten jobs, which nobody may join.
        self.waiting = _Shares()
        self._running = _Shares()
        self._just_failed: set[Hashable] = set()
        self._timed_out: deque[Job] = deque()

    def __len__(self) -> int:
        return len(self.jobs)

    def submit(self, key: Hashable, client: Client, waiter: Waiter, new_job: Callable[[], Job]) -> None:
        """Join the job with this key, or start a new one. The waiter is called even if there is no room."""
        job = self.by_key.get(key)
        if job is None and key in self._just_failed:
            waiter(Result())
        elif job is None and self._running.has_room(client, self.capacity):
            self._start(job := new_job(), client)
            job.join(client, waiter)
        elif job is not None and self.waiting.has_room(client, _MAX_WAITERS):
            job.join(client, waiter)
        else:
            self.stats.shed["lookups"] += 1
            waiter(Result())

    def start_in_background(self, job: Job, room: int) -> None:
        """Start a job that nobody waits for, unless `room` jobs are under way already."""
        if len(self.jobs) < room and job.key not in self.by_key and job.key not in self._just_failed:
            self._start(job, None)

    def remove(self, job: Job) -> None:
        """Free the job's room. Whoever asks the same from now on starts a new one."""
        if job in self.jobs:
            self.jobs.remove(job)
            self._running.give_back(job.client)
        if self.by_key.get(job.key) is job:
            del self.by_key[job.key]

    def remember_failure(self, key: Hashable) -> None:
        """For a moment, fail whoever asks the same, without starting a job."""
        self._just_failed.add(key)
        asyncio.get_running_loop().call_later(_REMEMBER_FAILURE, self._just_failed.discard, key)

    def keep_listening(self, job: Job) -> None:
        """Keep a job that has timed out, since a late reply is still worth learning."""
        self._timed_out.append(job)
        if len(self._timed_out) > self.capacity:
            self._timed_out.popleft().close()

    def forget(self, matches: Callable[[bytes], bool]) -> None:
        """Learn nothing from the jobs for these names. Those that no client waits for are stopped."""
        for job in (*self.jobs, *self._timed_out):
            if matches(job.question.name):
                job.is_forgotten = True
                if self.by_key.get(job.key) is job:
                    del self.by_key[job.key]
                if not job.waiters:
                    job.close()
                    self.remove(job)
        self._timed_out = deque(job for job in self._timed_out if not job.is_forgotten)

    def abandon(self) -> None:
        """Stop every job. The clients that still wait get SERVFAIL."""
        jobs = (*self.jobs, *self._timed_out)
        self._timed_out.clear()
        self._just_failed.clear()
        for job in jobs:
            job.is_forgotten = True
            job.close()
            self.remove(job)
        for job in jobs:
            job.publish(Result())

    def _start(self, job: Job, client: Client) -> None:
        job.client = client
        job.start()
        self.by_key[job.key] = job
        self.jobs.add(job)
        self._running.take(client)
