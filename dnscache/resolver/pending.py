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
_HOLD_FAILURE = 1.0

Client = str | None  # A client's address, or None for work of our own.


class Result(NamedTuple):
    """How a job ended. With no packet, message or entry it is a failure, and `rcode` is the code to give."""

    packet: bytes | None = None
    message: Message | None = None
    entry: Entry | None = None
    is_volatile: bool = False  # The entry may be given to those who asked, but not kept or stretched.
    is_secure: bool = False
    is_bogus: bool = False
    is_datagram: bool = False
    rcode: int = SERVFAIL
    extended_error: int | None = None


Waiter = Callable[[Result], None]


class Job(ABC):
    """Waits for one exchange with the upstream, and passes its reply to every client that has joined.

    If the upstream is known not to answer, the clients get a failure early, while the exchange goes on.
    """

    def __init__(self, table: "Pending", key: Hashable, question: Question, pool: Pool) -> None:
        self.table = table
        self.key = key
        self.question = question
        self.pool = pool
        self.client: Client = None  # Whose share of the room this job takes.
        self.waiters: list[tuple[Client, Waiter]] = []
        self.exchange: Exchange | None = None
        self.task: asyncio.Task[None] | None = None
        self.early: Result | None = None  # What those who join from now on get at once.
        self.is_forgotten = False
        self._has_given_up_waiting = False
        self._patience: asyncio.TimerHandle | None = None

    @abstractmethod
    def start(self) -> None:
        """Begin the work. No result may be given before this returns."""

    def join(self, client: Client, waiter: Waiter) -> None:
        """Call the waiter once, with the result."""
        if self.early is not None:
            waiter(self.early)
        elif self._has_given_up_waiting and not self._patience and not self._has_sent_again():
            waiter(self.silence())
        else:
            self.waiters.append((client, waiter))
            self.table.waiting.take(client)
            if self._patience is None:
                loop = asyncio.get_running_loop()
                if (seconds := self.pool.patience(self.question, loop.time())) is not None:
                    self._patience = loop.call_later(seconds, self._give_up_waiting)

    def silence(self) -> Result:
        """The result when the upstream says nothing: what it always says to this type, or else SERVFAIL."""
        if self.pool.refuses(self.question.type):
            return Result(rcode=NOTIMP)
        return Result(extended_error=EDE_NO_REACHABLE_AUTHORITY)

    def tell(self, result: Result) -> None:
        """Answer those who wait, and from now on whoever joins."""
        self.early = result
        self._answer_waiters(result)

    def finish(self, result: Result) -> None:
        """Answer those who wait, and make room for another job."""
        self.table.remove(self)
        self.tell(result)

    def fail(self, result: Result) -> None:
        """As `finish`, for a failure."""
        if len(self.waiters) > 1:
            self.table.hold(self.key)
        self.finish(result)

    def close(self) -> None:
        """Send nothing more, and stop listening."""
        if self.exchange:
            self.exchange.close()
        if self.task:
            self.task.cancel()

    def _has_sent_again(self) -> bool:
        if self.pool.patience(self.question, asyncio.get_running_loop().time()) is None:
            self._has_given_up_waiting = False  # The upstream is back, so it is worth waiting for again.
        has_sent = self.exchange is not None and self.exchange.send_again()
        return has_sent or not self._has_given_up_waiting

    def _give_up_waiting(self) -> None:
        self._patience = None
        if self.pool.patience(self.question, asyncio.get_running_loop().time()) is None:
            return  # The upstream has come back meanwhile.
        if self.exchange and self.exchange.is_closed:
            return  # The reply is here, and is being validated.
        self._has_given_up_waiting = True
        if self.exchange:
            self.exchange.note_timeout()
        self._answer_waiters(self.silence())

    def _answer_waiters(self, result: Result) -> None:
        if self._patience:
            self._patience.cancel()
            self._patience = None
        waiters, self.waiters = self.waiters, []
        for client, waiter in waiters:
            self.table.waiting.give_back(client)
            try:
                waiter(result)
            except Exception as error:
                report_fault(error)


class _Shares:
    """Room that one client may use up alone, while others can still get their part."""

    def __init__(self) -> None:
        self.total = 0
        self._held: dict[Client, int] = {}

    def has_room(self, client: Client, capacity: int) -> bool:
        """Once it is full, a client with less than an equal part may overdraw it, up to twice its size."""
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


class Pending:
    """The jobs under way, by what they ask."""

    def __init__(self, stats: Stats, timeout: float) -> None:
        self.stats = stats
        self.timeout = timeout
        self.capacity = MAX_PENDING
        self.by_key: dict[Hashable, Job] = {}
        self.jobs: set[Job] = set()  # These include forgotten jobs, which nobody may join.
        self.waiting = _Shares()
        self._running = _Shares()
        self._held: set[Hashable] = set()
        self._lingering: deque[Job] = deque()

    def __len__(self) -> int:
        return len(self.jobs)

    def submit(self, key: Hashable, client: Client, waiter: Waiter, new_job: Callable[[], Job]) -> None:
        """Join the job with this key, or start a new one. The waiter is called even if there is no room."""
        job = self.by_key.get(key)
        if job is None and key in self._held:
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
        if len(self.jobs) < room and job.key not in self.by_key and job.key not in self._held:
            self._start(job, None)

    def remove(self, job: Job) -> None:
        """Free the job's room. Whoever asks the same from now on starts a new one."""
        if job in self.jobs:
            self.jobs.remove(job)
            self._running.give_back(job.client)
        if self.by_key.get(job.key) is job:
            del self.by_key[job.key]

    def hold(self, key: Hashable) -> None:
        """For a moment, fail this job without starting it."""
        self._held.add(key)
        asyncio.get_running_loop().call_later(_HOLD_FAILURE, self._held.discard, key)

    def linger(self, job: Job) -> None:
        """The job has failed its clients, but a late reply is still worth learning."""
        self._lingering.append(job)
        if len(self._lingering) > self.capacity:
            self._lingering.popleft().close()

    def forget(self, matches: Callable[[bytes], bool]) -> None:
        """Learn nothing from the jobs for these names. Those that no client waits for are stopped."""
        for job in (*self.jobs, *self._lingering):
            if matches(job.question.name):
                job.is_forgotten = True
                if self.by_key.get(job.key) is job:
                    del self.by_key[job.key]
                if not job.waiters:
                    job.close()
                    self.remove(job)
        self._lingering = deque(job for job in self._lingering if not job.is_forgotten)

    def abandon(self) -> None:
        """Stop every job. The clients that still wait get SERVFAIL."""
        jobs = (*self.jobs, *self._lingering)
        self._lingering.clear()
        self._held.clear()
        for job in jobs:
            job.is_forgotten = True
            job.close()
            self.remove(job)
        for job in jobs:
            job.tell(Result())

    def _start(self, job: Job, client: Client) -> None:
        job.client = client
        job.start()
        self.by_key[job.key] = job
        self.jobs.add(job)
        self._running.take(client)
