"""Work that is under way upstream: one job however many clients wait for it, and never too much of it.

A job has one deadline. When that has passed it sends nothing more, but it still listens, since Tor can
answer minutes later. A client that joined late stays until its own time is up, and a client that asks after
the deadline starts a new job, which takes those clients over.
"""

from asyncio import TimerHandle, get_running_loop
from collections.abc import Callable, Hashable, Iterable

from dnscache.background import report_fault
from dnscache.resolver.outcomes import Dropped, NoReply, Outcome
from dnscache.stats import Stats
from dnscache.transport.channel import LATEST_REPLY
from dnscache.upstream.exchange import Exchange
from dnscache.upstream.pool import Pool
from dnscache.wire.message import Question

MAX_PENDING = 2048
_MAX_WAITERS = 16_384
_REMEMBER_FAILURE = 1.0  # The least that RFC 9520 asks for.
# Two forwarders that ask each other keep each other's lookups alive with their own repeats. So after this
# many timeouts in a row, a question is sent only as often as clients ask it. That starves a loop, and still
# gives an honest retry all that a plain forwarder would.
_TIMEOUTS_TO_SUSPECT_LOOP = 3

Client = str | None  # A client's address, or None for work of our own.
Matches = Callable[[bytes], bool]


class Waiter:
    """One client's wait for a job. Only the first outcome that it is given counts."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.job: Job | None = None
        self.since = 0.0  # When it began to wait.
        self.is_done = False
        self._timers: tuple[TimerHandle, ...] = ()

    def on_outcome(self, outcome: Outcome) -> None:
        """Reply to the client."""
        raise NotImplementedError

    def on_joined(self, job: "Job") -> None:
        """The wait has begun."""

    def on_unreachable(self) -> None:
        """The upstream's port is closed. The job goes on, in case it opens again."""

    def give(self, outcome: Outcome) -> None:
        """End the wait. An error in one client's reply must not cost the others theirs."""
        if self.is_done:
            return
        self.is_done = True
        for timer in self._timers:
            timer.cancel()
        if (job := self.job) is not None:
            self.job = None
            if job.waiters.pop(self):
                job.pending.waiting.give_back(self.client)
        try:
            self.on_outcome(outcome)
        except Exception as error:
            report_fault(error)

    def call_at(self, when: float, callback: Callable[[], None]) -> None:
        """Call back at this time of the event loop, unless the wait has ended by then."""
        self._timers += (get_running_loop().call_at(when, callback),)

    def time_out(self) -> None:
        """The client has waited for the whole timeout."""
        self.give(NoReply())


class CallbackWaiter(Waiter):
    """A waiter that passes the outcome to a function."""

    def __init__(self, client: Client, callback: Callable[[Outcome], None]) -> None:
        super().__init__(client)
        self._callback = callback

    def on_outcome(self, outcome: Outcome) -> None:
        self._callback(outcome)


class Job:
    """Asks the upstream one thing, and gives the outcome to every client that has joined."""

    def __init__(self, pending: "PendingJobs", key: Hashable, question: Question, pool: Pool) -> None:
        self.pending = pending
        self.key = key
        self.question = question
        self.pool = pool
        self.client: Client = None  # Whose share of the room this job takes.
        self.started_at = get_running_loop().time()
        self.deadline = self.started_at + pending.timeout
        # For each, whether it takes room of its own. The first client has already paid for the job.
        self.waiters: dict[Waiter, bool] = {}
        self.exchange: Exchange | None = None
        self.outcome: Outcome | None = None  # Once it is set, a client that joins gets it at once.
        self.is_unreachable = False
        self.earlier_timeouts = 0  # How many jobs for the same thing have just timed out in a row.
        self.flushes: tuple[Matches, ...] = ()  # The flushes that have begun since this job did.

    def start(self) -> None:
        """Begin the work. No outcome may be given before this returns."""
        raise NotImplementedError

    def names_asked(self) -> Iterable[bytes]:
        """The names that the job sends upstream."""
        return (self.question.name,)

    def send(self, exchange: Exchange, deadline: float) -> None:
        """Start this exchange, in place of any earlier one."""
        if self.exchange is not None:
            self.exchange.close()
        self.exchange, self.is_unreachable = exchange, False
        exchange.start(deadline, self.earlier_timeouts >= _TIMEOUTS_TO_SUSPECT_LOOP)

    def add(self, waiter: Waiter, since: float) -> None:
        """Let a client wait for the outcome."""
        if self.outcome is not None:
            waiter.give(self.outcome)
            return
        waiter.job, waiter.since = self, since
        self.waiters[waiter] = True
        self.pending.waiting.take(waiter.client)
        waiter.on_joined(self)

    def on_unreachable(self) -> None:
        """The upstream's port is closed. Clients for whom there is a fallback need not wait."""
        self.is_unreachable = True
        for waiter in list(self.waiters):
            waiter.on_unreachable()

    def publish(self, outcome: Outcome) -> None:
        """Give the outcome to the clients that wait, and to any that join later. The job goes on."""
        self.outcome = outcome
        for waiter in list(self.waiters):
            waiter.give(outcome)

    def finish(self, outcome: Outcome) -> None:
        """Make room for another job, and publish the outcome."""
        self.pending.remove(self)
        self.close()
        self.publish(outcome)

    def is_past_hope(self) -> bool:
        """Whether the exchange has ended with time to spare, so that waiting longer would bring nothing."""
        # A timer may fire a hair early.
        return (
            self.exchange is not None
            and self.exchange.is_closed
            and get_running_loop().time() < self.deadline - 0.001
        )

    def time_out(self, outcome: Outcome) -> None:
        """The deadline has passed. Give the outcome to the clients whose time is up, and go on listening."""
        self.pending.keep_listening(self)
        for waiter in list(self.waiters):
            if waiter.since <= self.started_at:
                waiter.give(outcome)
            elif not waiter.is_done:
                waiter.call_at(waiter.since + self.pending.timeout, waiter.time_out)

    def close(self) -> None:
        """Send nothing more, and stop listening."""
        if self.exchange is not None:
            self.exchange.close()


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
        self.jobs: set[Job] = set()  # These include flushed jobs, which nobody may join.
        self.waiting = _Shares()
        self._running = _Shares()
        self._just_failed: dict[Hashable, Outcome] = {}
        self._listening: dict[Job, TimerHandle] = {}  # The jobs that have timed out, oldest first.
        self._last_listening: dict[Hashable, Job] = {}

    def __len__(self) -> int:
        return len(self.jobs)

    def join(self, key: Hashable, waiter: Waiter) -> bool:
        """See to the waiter without a new job, if possible. If it says no, the caller must `start` one."""
        job = self.by_key.get(key)
        if job is None and self._just_failed and key in self._just_failed:
            waiter.give(self._just_failed[key])
        elif job is None and self._running.has_room(waiter.client, self.capacity):
            return False
        elif job is not None and self.waiting.has_room(waiter.client, _MAX_WAITERS):
            if job.exchange is not None and job.outcome is None:
                job.exchange.note_new_client()
            job.add(waiter, get_running_loop().time())
        else:
            self.stats.shed["lookups"] += 1
            waiter.give(Dropped())
        return True

    def start(self, job: Job, waiter: Waiter) -> None:
        """Start a job for a client that `join` has found none for."""
        self._start(job, waiter.client)
        waiter.job, waiter.since = job, job.started_at
        job.waiters[waiter] = False
        waiter.on_joined(job)

    def may_start_in_background(self, key: Hashable, room: int) -> bool:
        """Whether nobody asks this already, and fewer than `room` jobs are under way."""
        return len(self.jobs) < room and key not in self.by_key and key not in self._just_failed

    def start_in_background(self, job: Job) -> None:
        """Start a job that nobody waits for."""
        self._start(job, None)

    def latest(self, key: Hashable) -> Job | None:
        """The job with which the clients that ask this are waiting, even if it has timed out."""
        return self.by_key.get(key) or self._last_listening.get(key)

    def has_timed_out(self, job: Job) -> bool:
        """Whether the job only listens for a late reply."""
        return job in self._listening

    def remove(self, job: Job) -> None:
        """Free the job's room. Whoever asks the same from now on starts a new one."""
        if job in self.jobs:
            self.jobs.remove(job)
            self._running.give_back(job.client)
        elif timer := self._listening.pop(job, None):
            timer.cancel()
        self._stop_joining(job)

    def remember_failure(self, key: Hashable, outcome: Outcome) -> None:
        """For a moment, give this outcome to whoever asks the same, without starting a job."""
        self._just_failed[key] = outcome
        get_running_loop().call_later(_REMEMBER_FAILURE, self._just_failed.pop, key, None)

    def keep_listening(self, job: Job) -> None:
        """Free the room of a job that has timed out, but keep it, since a late reply is worth having."""
        if job not in self.jobs:
            return
        may_be_joined = self.by_key.get(job.key) is job
        self.remove(job)
        wait = max(LATEST_REPLY, self.timeout)
        self._listening[job] = get_running_loop().call_later(wait, job.finish, NoReply())
        if may_be_joined:
            self._last_listening[job.key] = job
        if len(self._listening) > self.capacity:
            next(iter(self._listening)).finish(NoReply())

    def forget(self, matches: Matches) -> None:
        """Tell every job of a flush. Those that ask for its names are stopped, unless a client waits."""
        self._just_failed.clear()
        for job in [*self.jobs, *self._listening]:
            job.flushes += (matches,)
            if any(map(matches, job.names_asked())):
                self._stop_joining(job)
                if not job.waiters:
                    job.finish(Dropped())

    def abandon(self) -> None:
        """Stop every job. The clients that still wait get SERVFAIL."""
        self._just_failed.clear()
        jobs = [*self.jobs, *self._listening]
        for job in jobs:  # All are gone before any client is told, so that none can move to another.
            self.remove(job)
            job.close()
        for job in jobs:
            job.publish(Dropped())

    def _start(self, job: Job, client: Client) -> None:
        earlier = self._last_listening.get(job.key) if self._last_listening else None
        if earlier is not None:
            job.earlier_timeouts = earlier.earlier_timeouts + 1
        job.client = client
        job.start()
        self.by_key[job.key] = job
        self.jobs.add(job)
        self._running.take(client)
        if earlier is not None:
            job.waiters, earlier.waiters = earlier.waiters, {}
            for waiter in job.waiters:
                waiter.job = job

    def _stop_joining(self, job: Job) -> None:
        if self.by_key.get(job.key) is job:
            del self.by_key[job.key]
        if self._last_listening and self._last_listening.get(job.key) is job:
            del self._last_listening[job.key]
