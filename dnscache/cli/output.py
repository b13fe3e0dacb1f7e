"""What commands write to standard error: log lines and a progress bar."""

import logging
import sys
import time

from dnscache.errors import printable

_WIDTH = 30
_REDRAW_EVERY = 0.25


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
