"""Print the manual page dnscache(1), made from the parsers that `dnscache --help` uses."""

import argparse
import os
import re
import time
from collections.abc import Iterator

from dnscache import __version__
from dnscache.cli.main import make_parsers

ENDING = r""".SH FILES
.TP
.I /etc/dnscache.toml
The settings of the service. Its keys are the long options, without their two dashes.
.TP
.I /var/lib/dnscache
The database of the service. It is a browsing history, and purging the package deletes it.
.SH "SEE ALSO"
.BR tor (1),
.BR resolv.conf (5)
.PP
The full manual is in
.IR /usr/share/doc/dnscache\-proxy/docs ;
begin with
.IR install.md ."""


def escape(text: str) -> str:
    """Text that roff prints as it is."""
    text = text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq")
    return re.sub(r"(?m)^\.", r"\\&.", text)


def usage(parser: argparse.ArgumentParser) -> str:
    """The parser's usage, on one line."""
    return escape(" ".join(parser.format_usage().split()[1:]))


def arguments(actions: list[argparse.Action]) -> Iterator[str]:
    """A tagged paragraph for each argument or option that --help shows."""
    for action in actions:
        if action.help == argparse.SUPPRESS:
            continue
        flags = ", ".join(rf"\fB{escape(flag)}\fR" for flag in action.option_strings)
        value = "" if action.nargs == 0 else rf"\fI{escape(str(action.metavar or action.dest.upper()))}\fR"
        yield from (".TP", f"{flags} {value}".strip(), escape((action.help or "").replace("%%", "%")))


def notes(parser: argparse.ArgumentParser) -> Iterator[str]:
    """What --help prints after the options. A paragraph with indented lines is a table, and keeps them."""
    for paragraph in filter(None, (parser.epilog or "").split("\n\n")):
        is_table = "\n " in paragraph
        yield f".PP\n.nf\n{escape(paragraph)}\n.fi" if is_table else f".PP\n{escape(paragraph)}"


def page() -> Iterator[str]:
    """The lines of the page."""
    commands = make_parsers()
    daemon = commands.pop("serve")
    date = time.strftime("%Y-%m-%d", time.gmtime(int(os.environ.get("SOURCE_DATE_EPOCH", time.time()))))
    yield f'.TH DNSCACHE 1 {date} "dnscache {__version__}"\n.nh\n.ad l'
    yield ".SH NAME\ndnscache \\- persistent DNS cache for slow upstreams such as Tor"
    yield f".SH SYNOPSIS\n{usage(daemon)}\n.br\ndnscache COMMAND ..."
    yield f".SH DESCRIPTION\n{escape(daemon.description or '')}"
    yield from notes(daemon)
    yield ".SH OPTIONS"
    for group in daemon._action_groups:
        if group._group_actions:
            yield f".SS {escape(group.title[0].upper() + group.title[1:])}"
            yield from arguments(group._group_actions)
    yield ".SH COMMANDS"
    for name, parser in commands.items():
        yield f".SS {name}\n{usage(parser)}\n.PP\n{escape(parser.description or '')}"
        yield from arguments([action for action in parser._actions if action.dest != "help"])
        yield from notes(parser)
    yield ENDING


if __name__ == "__main__":
    print("\n".join(page()))
