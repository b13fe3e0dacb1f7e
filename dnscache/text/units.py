"""Durations and sizes as people write them, in every flag, variable and file."""

import re

from dnscache.errors import quoted

DEFAULT_TTL = 60  # For local data that gives none. It is short, so that clients soon see a reloaded file.

_SECONDS = {"w": 604800, "d": 86400, "h": 3600, "m": 60, "s": 1, "ms": 0.001}
_BYTES = {"g": 1 << 30, "m": 1 << 20, "k": 1 << 10, "": 1}
_NUMBER = r"([0-9]{1,20}(?:\.[0-9]{1,30})?|\.[0-9]{1,30})"
_DURATION_PART = re.compile(rf"{_NUMBER}\s*(ms|[wdhms])\s*")
_DURATION = re.compile(rf"{_NUMBER}|(?:{_DURATION_PART.pattern}){{1,20}}")


def parse_duration(text: str, most: int) -> float:
    """Read a number of seconds, or a sum of units such as 1h30m. Raises ValueError."""
    match = _DURATION.fullmatch(text.strip().lower())
    if match is None:
        raise ValueError(f"{quoted(text)} is not a duration: write seconds, or like 90s, 15m, 1h30m or 7d")
    parts = [(match[1], "s")] if match[1] else _DURATION_PART.findall(match[0])
    seconds = sum(float(count) * _SECONDS[unit] for count, unit in parts)
    if seconds > most:
        raise ValueError(f"{quoted(text)} is too long: the most is {most} seconds")
    return seconds


def parse_ttl(text: str, most: int) -> int:
    """Read a duration that must be a whole number of seconds. Raises ValueError."""
    seconds = round(parse_duration(text, most), 6)
    if not seconds.is_integer():
        raise ValueError(f"{quoted(text)} is not a whole number of seconds")
    return int(seconds)


def parse_size(text: str) -> int:
    """Read a number of bytes, with or without K, M or G. Raises ValueError."""
    match = re.fullmatch(rf"{_NUMBER}\s*([kmg]?)(?:i?b)?", text.strip().lower())
    if match is None:
        raise ValueError(f"{quoted(text)} is not a size: write bytes, or like 500M or 2G")
    return int(float(match[1]) * _BYTES[match[2]])


def format_duration(seconds: float) -> str:
    """Write a duration in the largest unit that divides it, such as 1d or 5ms."""
    for unit, size in _SECONDS.items():
        if seconds and (count := round(seconds / size, 9)).is_integer():
            return f"{count:.0f}{unit}"
    return f"{seconds:g}"


def format_size(size: int) -> str:
    """Write a size in the largest unit that divides it, such as 48M."""
    return next(f"{size // each}{unit.upper()}" for unit, each in _BYTES.items() if size % each == 0)


def format_age(seconds: int) -> str:
    """A length of time in a few characters, such as 90s or 3h."""
    unit = next((unit for unit in "dhm" if abs(seconds) >= 2 * _SECONDS[unit]), "s")
    return f"{int(seconds // _SECONDS[unit])}{unit}"


def format_latency(seconds: float | None) -> str:
    """A reply time in milliseconds."""
    return "not measured" if seconds is None else f"{seconds * 1000:,.1f} ms"
