"""dnscache [serve] LISTEN UPSTREAM DB"""

import asyncio
import logging
import os
import signal
import sys

from dnscache import __version__
from dnscache.cli.main import describe_unknown_command, is_command_like
from dnscache.cli.parser import Parser
from dnscache.config import sources
from dnscache.config.changes import ConfigChanges
from dnscache.config.settings import OPTIONS, RUNNING, Settings
from dnscache.doctor import configured
from dnscache.doctor.findings import problems_in
from dnscache.server import systemd
from dnscache.server.daemon import check, serve

log = logging.getLogger("dnscache")

_OTHER_COMMANDS = """\
other commands (see 'dnscache help COMMAND'):
  dnscache doctor [DB]             check that it works, and that nothing leaks
  dnscache explain NAME [TYPE]     say what a client would get, and why
  dnscache show [DB] [PATTERN...]  list what is cached
  dnscache stats [DB]              count entries, hits and misses
  dnscache flush [DB] NAME...      forget names, on disk too
  dnscache resize [DB]             change --max-entries of a running daemon
  dnscache export [DB] [FILE]      write a JSON packet cache
  dnscache import [DB] FILE        read a JSON packet cache or an event log
  dnscache query NAME [TYPE]       ask an upstream directly
  dnscache dnssec ...              make keys, sign and verify

Durations take seconds, or 90s, 15m, 2h, 7d. Each argument and option can also come
from --config or from a variable such as DNSCACHE_MIN_TTL."""


def make_parser() -> Parser:
    """The daemon's arguments: one for each setting, and a few more."""
    parser = Parser(
        "dnscache",
        "A DNS cache for slow upstreams: a name that resolved once is answered at once.",
        usage="dnscache [OPTIONS] LISTEN UPSTREAM DB",
        epilog=_OTHER_COMMANDS,
        add_help=False,
    )
    titles = dict.fromkeys(option.group for option in OPTIONS.values())
    groups = {title: parser.add_argument_group(title) for title in titles}
    for name, option in OPTIONS.items():
        sources.add_flag(groups[option.group], name)
    running = groups[RUNNING]
    running.add_argument("--config", metavar="FILE", help="read settings from this TOML file")
    running.add_argument("--check", action="store_true", help="check the settings and their files, then exit")
    running.add_argument("-h", "--help", action="help", help="show this help")
    running.add_argument(
        "-V", "--version", action="version", version=f"dnscache {__version__}", help="show the version"
    )
    return parser


def run(arguments: list[str]) -> int:
    """Serve until a signal says to stop, or only check the settings. Returns the exit status."""
    # Until the event loop takes the signals over, there is nothing to save or reload.
    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, lambda *_: sys.exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    parser = make_parser()
    if "serve" in arguments and parser.parse_known_intermixed_args(arguments)[0].listen == "serve":
        arguments.remove("serve")  # The command's name came after an option.
    flags = parser.parse_intermixed_args(arguments)
    if is_command_like(flags.listen or ""):
        parser.error(describe_unknown_command(flags.listen))
    settings = sources.load(flags, os.environ)
    inherited = systemd.inherited_sockets()
    given = {"LISTEN": settings.listen or inherited, "UPSTREAM": settings.upstream, "DB": settings.db}
    if missing := [name for name, value in given.items() if not value]:
        parser.error(
            f"missing {', '.join(missing)}: run it like dnscache 127.0.0.1:5053 127.0.0.1:9053 cache.db"
        )
    if flags.check:
        asyncio.run(check(settings))
        warnings = _warnings_for_next_start(settings, flags.config)
        for warning in warnings:
            log.warning("warning: %s", warning)
        print(f"dnscache: the configuration is valid{', but see the warnings' if warnings else ''}")
    else:
        changes = ConfigChanges(sources.named_file(flags.config, os.environ))
        asyncio.run(serve(settings, inherited, changes))
    return 0


def _warnings_for_next_start(settings: Settings, config: str | None) -> list[str]:
    from dnscache.doctor import service  # A daemon has no use for it: it reads the files itself.

    installed = service.Installed(settings, config or os.environ.get(sources.CONFIG_VARIABLE))
    report = configured.CHECKS.run(configured.Plan(settings)) | service.CHECKS.run(installed)
    return [text for texts in problems_in(report).values() for text in texts]
