"""Start the daemon, keep it running, and stop it with everything saved."""

import asyncio
import gc
import logging
import os
import signal
import socket
import time
import traceback
from contextlib import AsyncExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

from dnscache.background import Background
from dnscache.config.changes import ConfigChanges
from dnscache.config.settings import Settings
from dnscache.control.service import ControlSocket
from dnscache.errors import UserError
from dnscache.hits.ready import ReadyReplies
from dnscache.net.endpoint import format_address
from dnscache.net.networks import PRIVATE, Networks
from dnscache.privileges import find_user
from dnscache.resolver.dispatcher import Dispatcher
from dnscache.resolver.request import Handle
from dnscache.server import sockets, systemd
from dnscache.server.access import Access
from dnscache.server.checkup import Checkup
from dnscache.server.history import History
from dnscache.server.live_admin import LiveAdmin
from dnscache.server.opening import open_events, open_store
from dnscache.server.tcp import TcpServer
from dnscache.server.udp import UdpServer
from dnscache.server.wiring import Wiring
from dnscache.stats import Stats

if TYPE_CHECKING:
    from dnscache.formats.events.writer import EventWriter

log = logging.getLogger("dnscache")


async def check(settings: Settings) -> None:
    """Load all that the settings name, and start nothing. Raises UserError."""
    Wiring(settings, Stats(), (), None).upstreams.close()
    if settings.user:
        find_user(settings.user)


async def serve(settings: Settings, inherited: list[socket.socket], changes: ConfigChanges) -> None:
    """Run until SIGTERM or SIGINT. Sockets that systemd has passed on take the place of LISTEN."""
    os.umask(0o077)
    async with AsyncExitStack() as cleanup:
        await _Daemon(settings, changes, cleanup).run(inherited)


class _Daemon:
    """Starts each part in turn. `cleanup` stops them again in the reverse order."""

    def __init__(self, settings: Settings, changes: ConfigChanges, cleanup: AsyncExitStack) -> None:
        self._settings = settings
        self._changes = changes
        self._cleanup = cleanup
        self._events: EventWriter | None = None

    async def run(self, inherited: list[socket.socket]) -> None:
        settings, cleanup, stats = self._settings, self._cleanup, Stats()
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(_log_fault)
        listening = inherited or sockets.bind_all(settings.listen, not settings.no_tcp)
        metrics_socket = settings.metrics and sockets.bind(settings.metrics, socket.SOCK_STREAM)
        self._events = open_events(settings, stats)
        if self._events:
            cleanup.callback(self._events.close)
        wiring = Wiring(settings, stats, listening, self._events)
        cleanup.callback(wiring.upstreams.close)

        stop, reload = asyncio.Event(), asyncio.Event()
        for number, event in ((signal.SIGTERM, stop), (signal.SIGINT, stop), (signal.SIGHUP, reload)):
            loop.add_signal_handler(number, event.set)
        events_file = self._events.descriptor if self._events else None
        store = await cleanup.enter_async_context(open_store(settings, stop, events_file))
        shared = wiring.new_shared_store(store) if wiring.new_shared_store else None
        cache = wiring.make_cache(store, store.touch)
        dispatcher = wiring.make_dispatcher(cache, store.is_behind, shared=shared)
        servers = wiring.upstreams.servers.values()
        admin = LiveAdmin(store, cache, dispatcher, stats, servers, wiring.hit_loop.name, shared)
        cleanup.push_async_callback(admin.close)
        cleanup.callback(cache.record_uses)
        cleanup.callback(dispatcher.close)
        tasks = Background()
        cleanup.push_async_callback(tasks.stop)
        await admin.start(settings.forget_after)
        if settings.delete:
            await admin.delete_at_start(list(settings.delete))

        listeners = await self._listen(listening, dispatcher.handle, cache.ready, stats, wiring)
        bound = [own.getsockname()[:2] for own in listening]
        checkup = admin.checkup = Checkup(settings, bound, cache, wiring, store.folder)
        checkup.log_problems()
        if wiring.new_tor_control:
            on_newnym = partial(_forget_identity, wiring, dispatcher, admin, listeners)
            checkup.control = wiring.new_tor_control(on_newnym, admin.add_virtual_ranges)
            tasks.keep_running(checkup.control.run)
        control = ControlSocket(admin, store.database)
        cleanup.push_async_callback(control.close)
        await control.start()
        if metrics_socket and wiring.serve_metrics:
            history = History(stats, wiring.router.default)
            tasks.keep_running(history.run)
            cleanup.callback((await wiring.serve_metrics(metrics_socket, admin.report, history)).close)
        if shared:
            tasks.keep_running(partial(shared.run, admin.flush_here))
            await shared.first_attempt()
        tasks.keep_running(lambda: self._reload_on(reload, wiring, dispatcher))
        tasks.keep_running(lambda: cache.ready.report_uses(cache.record_use))
        tasks.keep_running(systemd.feed_watchdog)

        _tune_garbage_collector()
        addresses = dict.fromkeys(map(format_address, bound))
        log.info("ready on %s, asking %s", ", ".join(addresses), ", ".join(map(str, settings.upstream)))
        systemd.notify("READY=1")
        await stop.wait()
        systemd.notify("STOPPING=1")

    async def _listen(
        self,
        listening: list[socket.socket],
        handle: Handle,
        ready: ReadyReplies,
        stats: Stats,
        wiring: Wiring,
    ) -> list[TcpServer | UdpServer]:
        allowed = self._settings.allow
        access = Access(Networks(allowed)) if allowed else Access(PRIVATE, with_own_addresses=True)
        tcp = TcpServer(handle, access)
        self._cleanup.callback(tcp.close)
        listeners: list[TcpServer | UdpServer] = [tcp]
        for own in listening:
            if own.type == socket.SOCK_DGRAM:
                channels = wiring.upstreams.shared_channels
                udp = UdpServer(own, handle, access, wiring.hit_loop, channels, ready, stats, time.time)
                self._cleanup.callback(udp.close)
                listeners.append(udp)
            elif not self._settings.no_tcp:
                await tcp.serve(own)
        return listeners

    async def _reload_on(self, reload: asyncio.Event, wiring: Wiring, dispatcher: Dispatcher) -> None:
        while True:
            await reload.wait()
            reload.clear()
            self._changes.report()
            if self._events:
                self._events.reopen()
            try:
                local = await asyncio.to_thread(wiring.load_local_data)
            except UserError as error:
                log.warning("%s; the old local data stays in use", error)
            else:
                if local is not None:
                    dispatcher.set_local(local)
                    log.info("reloaded the local data: %d names", len(local))


def _forget_identity(
    wiring: Wiring, dispatcher: Dispatcher, admin: LiveAdmin, listeners: list[TcpServer | UdpServer]
) -> None:
    """Tor has a new identity (NEWNYM), so make sure that nothing from before is served, sent or reused.

    It never awaits, so no query can be handled between two of its steps. The cache goes first, so that
    a client whose lookup is abandoned cannot be given an old answer in its place.
    """
    admin.forget_identity()
    dispatcher.abandon_lookups()
    for listener in listeners:
        listener.drop_waiting()
    wiring.upstreams.forget_identity()
    log.info("Tor has a new identity, so the cache is emptied, and lookups and connections are dropped")


def _tune_garbage_collector() -> None:
    """Run the garbage collector less often: a full run stalls replies, and serving makes few cycles."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(5000, 10, 100)


def _log_fault(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Log the kind of a bug and its place, but not its text, which could hold a name."""
    error = context.get("exception")
    if isinstance(error, OSError):
        log.warning("a system call failed: %s", error.strerror)
    elif isinstance(error, Exception):
        frames = traceback.extract_tb(error.__traceback__)[-1:]
        place = "".join(f" at {os.path.basename(frame.filename)}:{frame.lineno}" for frame in frames)
        log.error("internal error, please report it: %s%s", type(error).__name__, place)
