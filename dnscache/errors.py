"""Errors that a person can act on, and text that is safe to show them."""

import logging
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

log = logging.getLogger("dnscache")


class UserError(Exception):
    """One line that names the cause and, where there is one, the remedy."""


class WarnOnce:
    """Call it to log a warning, unless it has logged the same one before."""

    def __init__(self) -> None:
        self._logged: set[str] = set()

    def __call__(self, warning: str) -> None:
        if warning not in self._logged:
            self._logged.add(warning)
            log.warning("%s", warning)


@contextmanager
def needs_extra(extra: str, feature: str) -> Iterator[None]:
    """Turn a failed import of an optional dependency into advice."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise UserError(
            f"{feature} needs the '{extra}' extra ({error.name} is missing): {_how_to_install(extra)}"
        ) from error


def _how_to_install(extra: str) -> str:
    """The command that installs an extra. It names its packages, since `dnscache` on PyPI is not ours."""
    from importlib import metadata

    try:
        installed = metadata.distribution("dnscache")
    except metadata.PackageNotFoundError:
        return f"run pip install '.[{extra}]' in the dnscache source folder"
    packages = [line.partition(";")[0] for line in installed.requires or () if line.endswith(f'"{extra}"')]
    # The environments that pipx and uv make have no pip in them.
    if Path(sys.prefix, "pipx_metadata.json").exists():
        command = ["pipx", "inject", Path(sys.prefix).name]
    elif (installed.read_text("INSTALLER") or "").strip() == "uv":
        command = ["uv", "pip", "install", "--python", sys.executable]
    else:
        command = [sys.executable, "-m", "pip", "install"]
    return f"run {shlex.join(command + packages)}"


def printable(text: str) -> str:
    """Escape whatever could steer a terminal or forge a log line."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quoted(text: str) -> str:
    """Quote the start of what somebody wrote, for a message."""
    return repr(text if len(text) <= 80 else f"{text[:60]}...")


def shortened(message: str) -> str:
    """Cut the middle out of a message that may repeat a long input."""
    return message if len(message) <= 400 else f"{message[:200]}...{message[-150:]}"
