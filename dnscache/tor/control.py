"""Follow Tor through its control port: new identities, and the ranges of its made-up addresses."""

import asyncio
import contextlib
import hmac
import logging
import os
import re
import secrets
import socket
import stat
import time
from collections.abc import Callable
from ipaddress import ip_network
from typing import NamedTuple, NoReturn

from dnscache.errors import printable
from dnscache.net.endpoint import Address, format_address
from dnscache.net.networks import VIRTUAL_RANGES, Network

log = logging.getLogger("dnscache")

Ranges = list[Network]

SETUP_TIMEOUT = 10.0
FIRST_PAUSE, LONGEST_PAUSE = 0.25, 2.0
EVENT_TIMEOUT = 2.0
_JUST_STARTED = 10  # Seconds of Tor's uptime.
_DEFAULT_RANGES = {"VirtualAddrNetworkIPv4": VIRTUAL_RANGES[0], "VirtualAddrNetworkIPv6": VIRTUAL_RANGES[1]}
_COOKIE_SIZE = 32
_SERVER_KEY = b"Tor safe cookie authentication server-to-controller hash"
_CLIENT_KEY = b"Tor safe cookie authentication controller-to-server hash"
_MAX_REPLY_SIZE = 1 << 20
_LINE = re.compile(r"(\d{3})([-+ ])(.*)", re.DOTALL)
_NOT_TOR = "this is not Tor's control port; check the address against ControlPort in torrc"
_FILTERED = "510"
_EVENT_RULES = (
    "in the filter's profile, list SIGNAL under events with 'suppress: false', "
    "and HEARTBEAT under commands: SIGNAL, by which dnscache tests that events get through"
)


class Fault(NamedTuple):
    """Something that is wrong with the control port."""

    cause: str
    cure: str


class _ControlError(Exception):
    """A failure, with a message that gives the cause, a semicolon, and then the remedy."""


class TorControl:
    """Stays connected to the control port, and calls back when something changes."""

    def __init__(
        self,
        address: Address | str,
        password: str | None,
        on_newnym: Callable[[], None],
        on_virtual_ranges: Callable[[Ranges], None],
    ) -> None:
        """A str address is a Unix socket. The ranges are reported on each connection, and each change."""
        self.name = address if isinstance(address, str) else format_address(address)
        self.is_connected = False
        self.why_deaf: Fault | None = Fault("it is not connected yet", "wait a moment")
        self.why_ranges_are_hidden: Fault | None = None
        self._address = address
        self._password = password
        self._on_newnym = on_newnym
        self._on_virtual_ranges = on_virtual_ranges
        self._state = ""
        self._pause = FIRST_PAUSE
        self._has_followed = False
        self._disconnected_since: float | None = None

    async def run(self) -> NoReturn:
        """Follow Tor until cancelled, and reconnect after every failure."""
        while True:
            try:
                await self._follow()
            except _ControlError as error:
                cause, _, cure = str(error).partition("; ")
                self.is_connected, self.why_deaf = False, Fault(cause, cure)
                self._disconnected_since = self._disconnected_since or time.monotonic()
                self._report(logging.WARNING, f"{error} (NEWNYM goes unnoticed meanwhile)")
            await asyncio.sleep(self._pause)
            self._pause = min(self._pause * 2, LONGEST_PAUSE)

    def _report(self, level: int, state: str) -> None:
        if state != self._state:
            self._state = state
            log.log(level, "Tor's control port %s: %s", printable(self.name), printable(state))

    async def _follow(self) -> NoReturn:
        session = await self._connect()
        try:
            await _authenticate(session, self._password)
            # A filter in front of the port, as on Whonix, may allow only the first event.
            if not (
                await session.ask("SETEVENTS SIGNAL CONF_CHANGED") or await session.ask("SETEVENTS SIGNAL")
            ):
                raise _ControlError("events are refused; allow SETEVENTS SIGNAL in the port's filter")
            if await self._may_have_missed_newnym(session):
                self._report(logging.WARNING, "a NEWNYM may have been missed, so one is assumed")
                self._on_newnym()
            self._has_followed, self._disconnected_since = True, None
            why_deaf = await _test_events(session)
            reported = None
            while True:
                session.configuration_changed = False
                ranges, self.why_ranges_are_hidden = await _read_ranges(session)
                self.is_connected, self.why_deaf = True, why_deaf
                if ranges != reported:
                    reported = ranges
                    self._on_virtual_ranges(list(ranges))
                    self._report_connection(ranges)
                self._pause = FIRST_PAUSE
                while not session.configuration_changed:
                    await session.read()
        finally:
            session.writer.transport.abort()

    def _report_connection(self, ranges: Ranges) -> None:
        if deaf := self.why_deaf:
            self._report(logging.WARNING, f"NEWNYM would go unnoticed: {deaf.cause}; {deaf.cure}")
        if hidden := self.why_ranges_are_hidden:
            self._report(logging.WARNING, f"{hidden.cause}; {hidden.cure}")
        if not deaf:
            known = "" if hidden else f"; virtual ranges {ranges[0]} and {ranges[1]}"
            self._report(logging.INFO, f"connected{known}")

    async def _may_have_missed_newnym(self, session: "_Session") -> bool:
        """Whether Tor was running while we were not connected. It cannot be asked about past signals.

        A Tor that has only just started does not count: the cache must outlast Tor's restarts.
        """
        if self._disconnected_since is None:
            return False
        uptime = re.match(r"uptime=([0-9]{1,12})", await session.ask("GETINFO uptime") or "")
        if uptime is None:  # A filter hides it. If we never got through before, the gateway was booting.
            return self._has_followed
        # Tor counts whole seconds of the clock, so its figure can be almost one too high.
        if self._has_followed and int(uptime[1]) - 1 > time.monotonic() - self._disconnected_since:
            return True  # It is older than the gap, so it is the Tor that we were following.
        return int(uptime[1]) > _JUST_STARTED

    async def _connect(self) -> "_Session":
        try:
            async with asyncio.timeout(SETUP_TIMEOUT):
                if isinstance(self._address, str):
                    reader, writer = await asyncio.open_unix_connection(self._address)
                else:
                    reader, writer = await asyncio.open_connection(*self._address)
                    _keep_alive(writer)
        except PermissionError:
            raise _ControlError("permission denied; add dnscache's user to the socket's group") from None
        except OSError as error:
            cause = os.strerror(error.errno).lower() if error.errno else str(error) or "timed out"
            raise _ControlError(f"{cause}; start Tor, with ControlPort or ControlSocket set") from None
        return _Session(reader, writer, self._on_newnym)


class _Session:
    """One connection to the control port."""

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, on_newnym: Callable[[], None]
    ) -> None:
        self.writer = writer
        self.configuration_changed = False
        self.has_heard_a_signal = False
        self.last_status = ""
        self._reader = reader
        self._on_newnym = on_newnym

    async def ask(self, command: str) -> str | None:
        """The text of the reply, or None if the command was refused."""
        self.writer.write(f"{command}\r\n".encode())
        try:
            async with asyncio.timeout(SETUP_TIMEOUT):
                while True:
                    status, text = await self.read()
                    if status != "650":
                        self.last_status = status
                        return text if status == "250" else None
        except TimeoutError:
            raise _ControlError(f"no reply, so Tor hangs or {_NOT_TOR}") from None

    async def read(self) -> tuple[str, str]:
        """The next reply or event, as its status and its lines. Events are acted on."""
        text, separator = "", "-"
        while separator != " ":
            line = _LINE.fullmatch(await self._read_line())
            if line is None or len(text) > _MAX_REPLY_SIZE:
                raise _ControlError(_NOT_TOR)
            status, separator, rest = line.groups()
            text += rest + "\n"
            while separator == "+" and await self._read_line() != ".":
                pass  # Nothing that we ask for comes as a block of data.
        self.has_heard_a_signal |= status == "650" and text.startswith("SIGNAL")
        if status == "650" and text.split()[:2] == ["SIGNAL", "NEWNYM"]:
            self._on_newnym()
        elif status == "650" and text.startswith("CONF_CHANGED"):
            self.configuration_changed = True
        return status, text

    async def _read_line(self) -> str:
        try:
            return (await self._reader.readuntil()).rstrip(b"\r\n").decode("latin-1")
        except asyncio.LimitOverrunError:
            raise _ControlError(_NOT_TOR) from None
        except (asyncio.IncompleteReadError, OSError):
            raise _ControlError("the connection was closed; dnscache reconnects once Tor is back") from None


def _keep_alive(writer: asyncio.StreamWriter) -> None:
    """Turn on TCP keepalive. We only listen, so nothing else would show that a gateway has rebooted."""
    sock = writer.get_extra_info("socket")
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 30)


async def _authenticate(session: _Session, password: str | None) -> None:
    info = await session.ask("PROTOCOLINFO 1") or ""
    offer = re.search(r'^AUTH METHODS=(\S+)(?: COOKIEFILE="((?:[^"\\]|\\.)*)")?', info, re.MULTILINE)
    if offer is None:
        raise _ControlError(_NOT_TOR)
    methods = offer[1].split(",")
    usable_password = password if "HASHEDPASSWORD" in methods else None
    cookie = None
    # Never plain COOKIE: whoever holds the port could name a file and be sent what is in it.
    if "SAFECOOKIE" in methods and offer[2]:
        try:
            cookie = _read_cookie(_unquote(offer[2]))
        except _ControlError:
            if usable_password is None:
                raise
    if cookie:
        command, what = f"AUTHENTICATE {await _prove(session, cookie)}", "cookie"
    elif usable_password is not None:
        command, what = f"AUTHENTICATE {usable_password.encode(errors='surrogateescape').hex()}", "password"
    elif "NULL" in methods:
        command, what = "AUTHENTICATE", "login"
    elif "HASHEDPASSWORD" in methods:
        raise _ControlError("Tor wants a password; give dnscache the file that holds it")
    else:
        raise _ControlError("it offers no safe way to log in; set CookieAuthentication 1 in torrc")
    if not await session.ask(command):
        raise _ControlError(f"the {what} was refused; compare it with what torrc asks for")


async def _prove(session: _Session, cookie: bytes) -> str:
    """The SAFECOOKIE proof that we know the cookie. It is made only once the server has proved the same."""
    ours = secrets.token_bytes(32)
    reply = await session.ask(f"AUTHCHALLENGE SAFECOOKIE {ours.hex()}") or ""
    challenge = re.search(r"SERVERHASH=([0-9A-Fa-f]{64}) SERVERNONCE=([0-9A-Fa-f]{64})", reply)
    if challenge is None:
        raise _ControlError(_NOT_TOR)
    their_proof, theirs = map(bytes.fromhex, challenge.groups())
    message = cookie + ours + theirs
    if not hmac.compare_digest(their_proof, hmac.digest(_SERVER_KEY, message, "sha256")):
        raise _ControlError(
            "it does not know the cookie that it names; if Tor runs elsewhere, use a password"
        )
    return hmac.digest(_CLIENT_KEY, message, "sha256").hex()


def _read_cookie(path: bytes) -> bytes:
    cookie = b""
    try:
        # The peer chose the path, so it may be a pipe or a device.
        facts = os.stat(path)
        if stat.S_ISREG(facts.st_mode) and facts.st_size == _COOKIE_SIZE:
            with open(path, "rb") as file:
                cookie = file.read(_COOKIE_SIZE)
    except (OSError, ValueError) as error:
        raise _ControlError(
            f"cannot read the cookie {os.fsdecode(path)}: {getattr(error, 'strerror', error)}; set "
            "CookieAuthFileGroupReadable 1 and add dnscache's user to Tor's group, or use a password"
        ) from None
    if len(cookie) != _COOKIE_SIZE:
        raise _ControlError(f"{os.fsdecode(path)} is not a cookie; check CookieAuthFile in torrc")
    return cookie


def _unquote(text: str) -> bytes:
    """Undo the escapes of a quoted string. Tor writes them as C does, in octal outside ASCII."""

    def unescape(match: re.Match[str]) -> str:
        code = match[1]
        return chr(int(code, 8)) if len(code) == 3 else {"n": "\n", "r": "\r", "t": "\t"}.get(code, code)

    return re.sub(r"\\([0-3][0-7]{2}|.)", unescape, text).encode("latin-1")


async def _test_events(session: _Session) -> Fault | None:
    """Why events would not get through a filter, if there is one and they would not.

    A filter such as Whonix's accepts a subscription and then delivers nothing, so only an event proves
    anything. HEARTBEAT is the signal that does no more than make Tor log a line.
    """
    await session.ask("GETINFO no-such-key")  # Tor itself refuses this with another status.
    if session.last_status != _FILTERED:
        return None
    is_allowed = await session.ask("SIGNAL HEARTBEAT")
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(EVENT_TIMEOUT):
            while is_allowed and not session.has_heard_a_signal:
                await session.read()
    if session.has_heard_a_signal:
        return None
    effect = "holds back Tor's events" if is_allowed else "may hold back Tor's events, as Whonix's does"
    return Fault(f"a filter on the port {effect}", f"{_EVENT_RULES}; then restart the filter")


async def _read_ranges(session: _Session) -> tuple[Ranges, Fault | None]:
    """Tor's virtual ranges, and the fault if a filter hides one. Tor's default then takes its place."""
    ranges, hidden = [], []
    for option, default in _DEFAULT_RANGES.items():
        reply = await session.ask(f"GETCONF {option}")  # A filter takes only one option at a time.
        if reply is None:
            hidden.append(option)
        values = dict(line.split("=", 1) for line in (reply or "").splitlines() if "=" in line)
        try:
            ranges.append(ip_network(re.sub(r'[]["]', "", values.get(option) or default), strict=False))
        except ValueError:
            raise _ControlError(f"cannot understand {option}; write it like {default} in torrc") from None
    fault = Fault(
        f"a filter hides {' and '.join(hidden)}, so addresses that Tor makes up may be cached",
        "list each under confs in the filter's profile, or add the ranges to no-cache "
        "(on Whonix, 10.192.0.0/10 and fc00::/7)",
    )
    return ranges, fault if hidden else None
