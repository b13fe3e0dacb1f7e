"""dnscache query NAME [TYPE] [@UPSTREAM]"""

import argparse
import asyncio
import contextlib
import json
import logging
import os
import time
from dataclasses import replace
from typing import Any, NamedTuple

from dnscache.cli.parser import Parser
from dnscache.config import sources
from dnscache.config.settings import Settings
from dnscache.errors import UserError
from dnscache.formats.events.writer import EventWriter
from dnscache.formats.messages import message_to_json, message_to_text
from dnscache.formats.records import data_to_text
from dnscache.net.endpoint import Endpoint, format_address, parse_endpoints, reachable_host
from dnscache.net.networks import as_ip
from dnscache.stats import Stats
from dnscache.transport.channel import Observer
from dnscache.upstream.lookup import LookupStyle, ask
from dnscache.upstream.pool import Pool
from dnscache.upstream.router import Router
from dnscache.upstream.servers import UpstreamOptions, Upstreams
from dnscache.wire import codes, names
from dnscache.wire.build import pack_edns
from dnscache.wire.message import Edns, Message, Question

log = logging.getLogger("dnscache")

ANSWERED, NO_REPLY, NEGATIVE, SERVER_ERROR = 0, 9, 3, 4

_INHERITED = ("proxy", "bootstrap", "ca_file")  # From the daemon's file and variables.
_SHARED_FLAGS = (*_INHERITED, "timeout", "events", "wait_duplicates")
_OWN_HELP = {"wait_duplicates": "print every response that comes within this time"}
# Never the system's resolver: nobody named it to us.
_DEFAULT_UPSTREAM = "127.0.0.1:5053"
_EPILOG = f"""\
With no @UPSTREAM it asks $DNSCACHE_UPSTREAM, or else the daemon: at the address
in $DNSCACHE_CONFIG or {sources.SYSTEM_CONFIG}, or else at {_DEFAULT_UPSTREAM}.
The daemon's --proxy, --bootstrap and --ca-file hold here too.
An IP address as NAME asks for its PTR record.

exit status: {ANSWERED} records, {NEGATIVE} no such name or type, {SERVER_ERROR} an error from the server,
             {NO_REPLY} no reply, 1 or 2 a mistake on the command line"""


class _Response(NamedTuple):
    """A reply, with who sent it and how long it took."""

    message: Message
    server: str
    seconds: float  # Since the lookup began, so connecting and retries count.


class _Stopwatch:
    """An `Observer` that notes who sent each response and when, and passes everything on to the event log."""

    def __init__(self, events: Observer | None) -> None:
        self._events = events
        self._started_at = time.monotonic()
        self._arrivals: list[tuple[bytes, str, float]] = []

    def sent(self, *details: Any) -> None:
        """A query has left."""
        if self._events:
            self._events.sent(*details)

    def received(self, server: Endpoint, query: bytes, response: bytes, *details: Any) -> None:
        """A response has come."""
        self._arrivals.append((response, str(server), time.monotonic() - self._started_at))
        if self._events:
            self._events.received(server, query, response, *details)

    def describe(self, packet: bytes, message: Message) -> _Response:
        """Find a reply among the arrivals. Its ID is left out, since some transports change that."""
        same = (arrival for arrival in self._arrivals if arrival[0][2:] == packet[2:])
        _, server, seconds = next(same, self._arrivals[-1])
        return _Response(message, server, seconds)


def make_parser() -> Parser:
    """The command's arguments."""
    parser = Parser(
        "dnscache query",
        "Ask an upstream directly, and print what it said.",
        usage="dnscache query [OPTIONS] NAME [TYPE] [CLASS] [@UPSTREAM]",
        epilog=_EPILOG,
    )
    parser.add_argument("words", nargs="+", metavar="NAME", help=argparse.SUPPRESS)
    parser.add_argument(
        "--dnssec", action="store_true", help="ask for signatures; they are shown, not checked"
    )
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--short", action="store_true", help="print only the data of the answers")
    output.add_argument(
        "--json", action="store_true", help="print a JSON object a line, one for each response"
    )
    parser.add_argument("--config", metavar="FILE", help="follow the daemon's TOML file")
    for name in _SHARED_FLAGS:
        sources.add_flag(parser, name, _OWN_HELP.get(name))
    return parser


def run(arguments: list[str]) -> int:
    """Ask, print the responses, and return an exit status that says what they held."""
    parser = make_parser()
    flags = parser.parse_intermixed_args(arguments)
    try:
        question, named = _parse_words(flags.words)
    except ValueError as error:
        parser.error(str(error))
    settings = replace(_inherit(flags.config, named), **sources.from_flags(flags, _SHARED_FLAGS))
    responses = asyncio.run(_ask(settings, question, flags.dnssec, is_named=bool(named)))
    for response in responses[-1:] if flags.short else responses:
        _print(response, flags)
    return _exit_status(question, responses[-1].message) if responses else NO_REPLY


def _parse_words(words: list[str]) -> tuple[Question, tuple[Endpoint, ...]]:
    servers = [word[1:] for word in words if word.startswith("@")]
    rest = [word for word in words if not word.startswith("@")]
    if not 1 <= len(rest) <= 3:
        raise ValueError("give one name, and after it a type if it is not A")
    name, kind, cls = *rest, *("A", "IN")[len(rest) - 1 :]  # The defaults fill in what is left out.
    if (ip := as_ip(name.partition("%")[0])) and (len(rest) == 1 or kind.upper() == "PTR"):
        name, kind = ip.reverse_pointer, "PTR"
    # Any valid name may be asked about, but a URL is a mistake, and may hold a password.
    read_name = names.from_typed if "://" in name else names.from_text
    question = Question(read_name(name), codes.parse_type(kind), codes.parse_class(cls))
    return question, parse_endpoints(",".join(servers)) if servers else ()


def _inherit(config: str | None, named: tuple[Endpoint, ...]) -> Settings:
    """Whom to ask and how, so that the query goes nowhere that the daemon's settings rule out."""
    daemon = sources.find_settings(config, os.environ)
    inherited = Settings(**{name: getattr(daemon, name) for name in _INHERITED})
    if named:
        return replace(inherited, upstream=named)
    if os.environ.get("DNSCACHE_UPSTREAM", "").strip():
        return replace(inherited, upstream=daemon.upstream, route=daemon.route)
    # The daemon is on this machine, and applies its proxy and its routes itself.
    return Settings(upstream=parse_endpoints(_address_of(daemon)))


def _address_of(daemon: Settings) -> str:
    for host, port in daemon.listen:
        return format_address((reachable_host(host), port))
    return _DEFAULT_UPSTREAM


async def _ask(
    settings: Settings, question: Question, wants_signatures: bool, *, is_named: bool
) -> list[_Response]:
    stats = Stats()
    logging.getLogger("dnscache.health").disabled = True  # Its lines are about a daemon that goes on serving.
    with contextlib.ExitStack() as cleanup:
        events = (
            cleanup.enter_context(contextlib.closing(EventWriter(settings.events, stats)))
            if settings.events
            else None
        )
        options = UpstreamOptions(
            proxy=settings.proxy, bootstrap=settings.bootstrap, ca_file=settings.ca_file
        )
        stopwatch = _Stopwatch(events)
        upstreams = cleanup.enter_context(contextlib.closing(Upstreams(options, stats, stopwatch)))
        pool = _pool_for(question.name.lower(), upstreams, settings, is_named)
        opt = pack_edns(Edns(codes.EDNS_UDP_SIZE, codes.DO * wants_signatures))
        style = LookupStyle(codes.RD | codes.AD, opt, settings.wait_duplicates)
        replies = await ask(pool, question, style, settings.timeout)
    if not replies:
        for server in pool.servers:
            log.warning(
                "no usable reply from %s%s",
                server.name,
                f": {server.last_error}" if server.last_error else "",
            )
    return [stopwatch.describe(reply.packet, reply.message) for reply in replies if reply.message]


def _pool_for(name: bytes, upstreams: Upstreams, settings: Settings, is_named: bool) -> Pool:
    """The servers that the daemon's rules allow. One named with @ may see any name but an onion name."""
    everyone, is_onion = upstreams.pool(settings.upstream), names.is_under(name, names.ONION)
    if is_named:
        pool = everyone.for_onions() if is_onion else everyone
    else:
        routes = {suffix: upstreams.pool(endpoints) for suffix, endpoints in settings.route}
        pool = Router(everyone, routes).pool_for(name)
    if pool is None and is_onion:
        raise UserError("an onion name may only be sent to Tor: name its DNSPort, like @127.0.0.1:9053")
    if pool is None:
        raise UserError("this name is private, and the upstream is public: name a server, like @192.168.1.1")
    return pool


def _print(response: _Response, flags: argparse.Namespace) -> None:
    message, server, seconds = response
    if flags.json:
        print(json.dumps(message_to_json(message) | {"server": server, "seconds": round(seconds, 6)}))
    elif flags.short:
        for record in message.answers:
            print(data_to_text(record.type, record.data))
    else:
        print(
            f"{message_to_text(message)}\n\n;; Query time: {seconds * 1000:.0f} msec\n;; SERVER: {server}\n"
        )


def _exit_status(question: Question, last: Message) -> int:
    if last.rcode not in (codes.NOERROR, codes.NXDOMAIN):
        return SERVER_ERROR
    return ANSWERED if any(question.type in (record.type, codes.ANY) for record in last.answers) else NEGATIVE
