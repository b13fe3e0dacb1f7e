"""Fill the settings: flags beat variables, which beat the file."""

import argparse
import logging
import os
import shlex
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from dnscache.config import values
from dnscache.config.settings import ARGUMENTS, OPTIONS, Option, Settings, key_of
from dnscache.errors import UserError, printable

log = logging.getLogger("dnscache")

PREFIX = "DNSCACHE_"
CONFIG_VARIABLE = f"{PREFIX}CONFIG"


def describe(name: str) -> str:
    """The help text of a setting."""
    option, default = OPTIONS[name], getattr(Settings, name)
    if option.repeats:
        return f"{option.help} (repeatable)"
    has_default = option.metavar and option.group != ARGUMENTS and default is not None
    return f"{option.help} (default: {default})" if has_default else option.help


def add_flag(parser: argparse._ActionsContainer, name: str, text: str | None = None) -> None:
    option = OPTIONS[name]
    flags = [*filter(None, [option.short]), f"--{key_of(name)}"]
    text = text or describe(name)
    if option.group == ARGUMENTS:
        parser.add_argument(name, metavar=option.metavar, nargs="?", help=text)
    elif option.metavar is None:
        parser.add_argument(*flags, action="store_const", const="true", help=text)
    else:
        parser.add_argument(
            *flags, action="append" if option.repeats else "store", metavar=option.metavar, help=text
        )


def from_flags(flags: argparse.Namespace, names: Iterable[str] = OPTIONS) -> dict[str, Any]:
    found = {}
    for name in names:
        if (given := getattr(flags, name)) is not None:
            option = OPTIONS[name]
            source = str(option.metavar) if option.group == ARGUMENTS else f"--{key_of(name)}"
            found[name] = _parse(option, given if option.repeats else [given], source)
    return found


def from_environment(environment: Mapping[str, str]) -> dict[str, Any]:
    variables = {PREFIX + name.upper(): name for name in OPTIONS}
    found = {}
    for variable, text in environment.items():
        if variable in variables and text:
            option = OPTIONS[variables[variable]]
            try:
                texts = shlex.split(text) if option.repeats else [text]
            except ValueError as error:
                raise UserError(f"{variable}: {error}") from None
            found[variables[variable]] = _parse(option, texts, variable)
        elif variable.startswith(PREFIX) and variable not in (*variables, CONFIG_VARIABLE):
            # No error: Kubernetes makes variables such as DNSCACHE_PORT for a service of this name.
            nearest = _nearest(variable.removeprefix(PREFIX).lower(), OPTIONS, cutoff=0.8)
            if nearest:
                log.warning("%s is ignored: did you mean %s?", printable(variable), PREFIX + nearest.upper())
    return found


def from_file(path: str) -> dict[str, Any]:
    import tomllib

    from dnscache.textfile import read_text

    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not valid TOML: {error}") from None
    except RecursionError:
        raise UserError(f"{path} is nested too deeply to be a configuration") from None
    found = {}
    for key, value in table.items():
        name = key.lower().replace("-", "_")
        if name not in OPTIONS:
            nearest = _nearest(name, OPTIONS, cutoff=0.5)
            advice = f"did you mean {key_of(nearest)!r}?" if nearest else "the keys are named as the flags"
            raise UserError(f"{path}: unknown key {key!r}: {advice}")
        if name in found:
            raise UserError(f"{path}: {key_of(name)!r} is set twice")
        option, source = OPTIONS[name], f"{path}: {key}"
        texts = _as_texts(name, value, source)
        if option.parse is values.path:
            folder = os.path.dirname(path)
            texts = [
                text if text in ("", "-") else os.path.join(folder, os.path.expanduser(text))
                for text in texts
            ]
        found[name] = _parse(option, texts, source)
    return found


def load(flags: argparse.Namespace, environment: Mapping[str, str]) -> Settings:
    path = flags.config or environment.get(CONFIG_VARIABLE)
    settings = Settings(
        **(from_file(path) if path else {}) | from_environment(environment) | from_flags(flags)
    )
    if settings.min_ttl > settings.max_ttl:
        raise UserError(
            f"--min-ttl ({settings.min_ttl}) is above --max-ttl ({settings.max_ttl}): "
            "lower the one or raise the other"
        )
    for dependent, needed in (
        ("trust_anchor", "dnssec"),
        ("insecure", "dnssec"),
        ("tor_password_file", "tor_control"),
    ):
        if getattr(settings, dependent) and not getattr(settings, needed):
            raise UserError(f"--{key_of(dependent)} does nothing alone: add --{key_of(needed)}")
    return settings


def _parse(option: Option, texts: list[str], source: str) -> Any:
    if option.is_list:
        texts = [part.strip() for text in texts for part in text.split(",") if part.strip()]
    try:
        parsed = tuple(option.parse(text) for text in texts)
    except ValueError as error:
        raise UserError(f"{source}: {error}") from None
    return parsed if option.repeats else parsed[0]


def _as_texts(name: str, value: object, source: str) -> list[str]:
    option = OPTIONS[name]
    if option.metavar is None:
        if isinstance(value, bool):
            return [str(value)]
        expected = "true or false, with no quotes"
    elif isinstance(value, str):
        return [value]
    elif option.is_number:
        if type(value) in (int, float):
            return [str(value)]
        expected = "a number" + (' or a string like "15m"' if option.metavar == "SECONDS" else "")
    elif option.repeats or name in ("listen", "upstream"):
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            return value if option.repeats else [",".join(value)]
        expected = "a string or a list of strings"
    else:
        expected = "a string in quotes"
    raise UserError(f"{source}: wrong type: write {expected}")


def _nearest(word: str, known: Collection[str], cutoff: float) -> str | None:
    import difflib

    return next(iter(difflib.get_close_matches(word, known, 1, cutoff)), None)
