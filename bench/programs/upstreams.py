"""The two upstreams, a simulated Tor and a real one, and how each acts out a day."""

import contextlib
import threading
import time

from bench.programs.internet import Internet
from tests.support.private_tor import private_tor
from tests.support.slow_link import SlowLink
from tests.support.upstream import FakeUpstream, in_thread

PORT = 9053
CLOSED_FOR = 0.4  # Seconds, while a real Tor restarts.
LINK_DELAY = 0.1


class SimulatedTor:
    until_stale = 31  # Denials stay fresh for 30 s.

    def __init__(self, lab, day):
        self._day = day
        self._internet = Internet(day.is_signed, day.aaaa)
        self._port = lab.enter_context(contextlib.ExitStack())
        self._open_port()

    def begin_trouble(self, programs_start_in):
        day, internet = self._day, self._internet
        internet.is_silent = day.outage == "hung"
        internet.delay = day.delay or internet.delay
        if day.back_after is not None:
            internet.back_at = time.monotonic() + programs_start_in + day.back_after
        if day.outage in ("closed", "restart"):
            self._port.close()
        if day.outage == "restart":
            threading.Timer(CLOSED_FOR, self._open_port).start()

    def programs_start(self):
        """The end of the outage is already set."""

    def _open_port(self):
        upstream = FakeUpstream(self._internet, port=PORT, has_tcp=self._day.is_signed)
        self._port.enter_context(in_thread(upstream))


class RealTor:
    until_stale = 61  # Tor's TTL is 60 s.

    def __init__(self, lab, day):
        self._day = day
        lab.enter_context(in_thread(FakeUpstream(Internet(is_full=True), port=53)))
        self._link = lab.enter_context(in_thread(SlowLink(LINK_DELAY)))
        self._tor = lab.enter_context(private_tor(self._link))

    def begin_trouble(self, programs_start_in):
        if self._day.outage == "offline":
            self._link.go_down()
        if self._day.outage == "restart" or self._day.stop == "reboot":
            self._tor.restart_client()

    def programs_start(self):
        if self._day.back_after is not None:
            self._link.come_up()
