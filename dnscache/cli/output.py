"""What commands write to standard error: log lines, errors and a progress bar."""

import logging
import os
import re
import sys
import time

from dnscache.errors import printable

# In socks5://user:password@host, this finds "user:", "password" and "@h".
_LOGIN = re.compile(r"(?<![^/=,])([^/:=@,]*:)(?!//)(.+)(@.?)", re.DOTALL)
_WIDTH = 30
_REDRAW_EVERY = 0.25


def safe_line(message: str) -> str:
    """The message as one printable line, without the password of any URL that it quotes."""
    given = (*sys.argv[1:], *(text for name, text in os.environ.items() if name.startswith("DNSCACHE_")))
    for text in given:
        if login := _LOGIN.search(text):
            user, password, host = login.groups()
            # The message may have escaped the password, or quote only its start or its end. So any run
            # of its characters is hidden if it follows the user or leads up to the host.
            run = f"[{re.escape(password + repr(password)[1:-1])}]+"
            message = re.sub(rf"(?i)(?<!\w)({re.escape(user)}){run}", r"\1***", message)
            message = re.sub(rf"(?i)(?<![^\s'\"*]){run}(?={re.escape(host)})", "***", message)
    message = re.sub(r"(?i)(?<=password=)[^\s'\"]+", "***", message)
    return printable(message)


class _LogFormatter(logging.Formatter):
    """Makes each record one printable line."""

    def format(self, record: logging.LogRecord) -> str:
        return f"dnscache: {printable(record.getMessage())}"


def start_logging() -> None:
    """Log to standard error, but only our own lines: a library's could hold a name, or a password."""
    handler = logging.StreamHandler()
    handler.setFormatter(_LogFormatter())
    log = logging.getLogger("dnscache")
    log.handlers = [handler]
    log.setLevel(logging.INFO)
    logging.getLogger().addHandler(logging.NullHandler())
    logging.raiseExceptions = False


class Progress:
    """A progress bar, drawn only on a terminal, and only once the work turns out to be long."""

    def __init__(self, label: str, total: int | None) -> None:
        self._label = label
        self._total = total
        self._done = 0
        self._is_terminal = sys.stderr.isatty()
        self._is_drawn = False
        self._next_draw = time.monotonic() + _REDRAW_EVERY

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def advance(self, amount: int = 1) -> None:
        """Count work that is done, and redraw the bar if it is time."""
        self._done += amount
        if self._is_terminal and time.monotonic() >= self._next_draw:
            self._next_draw = time.monotonic() + _REDRAW_EVERY
            self._is_drawn = True
            print(f"\r{self._label} {self._bar()}\x1b[K", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        """Take the bar off the screen, to make room for a message."""
        if self._is_drawn:
            self._is_drawn = False
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def _bar(self) -> str:
        if self._total:
            share = min(self._done / self._total, 1)
            return f"[{'#' * round(share * _WIDTH):<{_WIDTH}}] {share:4.0%}"
        return f"[{' ' * int(time.monotonic() * 8 % (_WIDTH - 2)) + '###':<{_WIDTH}}]"
