"""Fill the settings: flags beat variables, which beat the file."""

import argparse
import logging
import os
import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from dnscache.config import values
from dnscache.config.settings import ARGUMENTS, OPTIONS, Option, Settings, key_of
from dnscache.errors import UserError, printable, quoted, shortened
from dnscache.text import units
from dnscache.text.files import NOT_TEXT, UNDECODED, read_text
from dnscache.text.passwords import without_password
from dnscache.text.spelling import nearest_word

log = logging.getLogger("dnscache")

PREFIX = "DNSCACHE_"
CONFIG_VARIABLE = f"{PREFIX}CONFIG"
# The service's file. Commands fall back on it, but the daemon reads only a file that it is given.
SYSTEM_CONFIG = "/etc/dnscache.toml"

# tomllib needs gigabytes for a few thousand nested keys. A configuration has no nesting to speak of.
_MAX_NESTING_MARKS = 200
_STRING_OR_COMMENT = re.compile(
    r'(?s)"{3}(?:[^"\\]|\\.|"{1,2}[^"\\]|"{1,2}\\.)*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'
    r"|'{3}.*?(?:'{3,5}|\Z)|'[^'\n]*'?|#[^\n]*"
)
_FORMATS = {"SECONDS": units.format_duration, "SIZE": units.format_size}


def describe(name: str) -> str:
    """Return the help text of a setting, with its default as a person would write it."""
    option, default = OPTIONS[name], getattr(Settings, name)
    if option.repeats:
        return f"{option.help} (repeatable)"
    if option.metavar is None or option.group == ARGUMENTS or default is None or "(default" in option.help:
        return option.help
    return f"{option.help} (default: {_FORMATS.get(option.metavar, str)(default)})"


def add_flag(parser: argparse._ActionsContainer, name: str, text: str | None = None) -> None:
    """Add a setting to a parser, with its own help text unless `text` is given."""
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
    """Return the settings that were given on the command line."""
    found = {}
    for name in names:
        if (given := getattr(flags, name)) is not None:
            option = OPTIONS[name]
            source = str(option.metavar) if option.group == ARGUMENTS else f"--{key_of(name)}"
            found[name] = _parse(option, given if option.repeats else [given], source)
    return found


def from_environment(environment: Mapping[str, str]) -> dict[str, Any]:
    """Return the settings that DNSCACHE_ variables give. An empty variable counts as unset."""
    variables = {PREFIX + name.upper(): name for name in OPTIONS}
    found = {}
    for variable, text in environment.items():
        if variable in variables and text.strip():
            option = OPTIONS[variables[variable]]
            try:
                texts = shlex.split(text) if option.repeats else [text]
            except ValueError as error:
                raise UserError(f"{variable}: {error}") from None
            found[variables[variable]] = _parse(option, texts, variable)
        elif variable.startswith(PREFIX) and variable not in (*variables, CONFIG_VARIABLE):
            # No error: Kubernetes makes variables such as DNSCACHE_PORT for a service of this name.
            nearest = nearest_word(variable.removeprefix(PREFIX).lower(), OPTIONS, cutoff=0.8)
            if nearest:
                log.warning("%s is ignored: did you mean %s?", printable(variable), PREFIX + nearest.upper())
    return found


def from_file(path: str) -> dict[str, Any]:
    """Return the settings of a TOML file. Paths in it are relative to the file."""
    found = {}
    for key, value in _read_toml(path).items():
        name = key.strip().lower().replace("-", "_")
        if name not in OPTIONS:
            nearest = nearest_word(name, OPTIONS, cutoff=0.5)
            advice = f"did you mean {key_of(nearest)!r}?" if nearest else "the keys are named as the flags"
            raise UserError(f"{path}: unknown key {without_password(quoted(key), key)}: {advice}")
        if name in found:
            raise UserError(f"{path}: {key_of(name)!r} is set twice")
        source = f"{path}: {key.strip()}"
        texts = _as_texts(name, value, source)
        if UNDECODED.search("".join(texts)):
            raise UserError(f"{source}: {NOT_TEXT}")
        found[name] = _parse(OPTIONS[name], texts, source, os.path.dirname(path))
    return found


def find_config(config: str | None, environment: Mapping[str, str]) -> str | None:
    """Return the file that a command reads: that of --config or the variable, or else the service's."""
    named = named_file(config, environment)
    return named or (SYSTEM_CONFIG if os.path.lexists(SYSTEM_CONFIG) else None)


def find_settings(config: str | None, environment: Mapping[str, str]) -> Settings:
    """Return the daemon's settings as a command can know them: from the variables and `find_config`."""
    return Settings(**_from_found_file(config, environment) | from_environment(environment))


def find_database(config: str | None, environment: Mapping[str, str]) -> str | None:
    """Return the `db` of `find_settings`, whatever the other variables hold."""
    found = from_environment({f"{PREFIX}DB": environment.get(f"{PREFIX}DB", "")})
    return (found or _from_found_file(config, environment)).get("db")


def load(flags: argparse.Namespace, environment: Mapping[str, str]) -> Settings:
    """Join the three sources, and check that the settings fit together. Raises UserError."""
    path = named_file(flags.config, environment)
    given = (from_file(path) if path else {}) | from_environment(environment) | from_flags(flags)
    settings = Settings(**given)
    refuse_misfits(settings)
    return settings


def refuse_misfits(settings: Settings) -> None:
    """Raise UserError if the settings do not fit together."""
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
    if settings.tor_password_file and not os.path.exists(settings.tor_password_file):
        # The message leaves out the path, which may be the password itself.
        raise UserError("--tor-password-file: cannot find the file: give its path, not the password")


def named_file(config: str | None, environment: Mapping[str, str]) -> str | None:
    """Return the file that --config or its variable names. The daemon reads no other."""
    text = config or environment.get(CONFIG_VARIABLE, "")
    if not text.strip():
        return None
    path: str = _parse(OPTIONS["db"], [text], "--config" if config else CONFIG_VARIABLE)
    return path


def _from_found_file(config: str | None, environment: Mapping[str, str]) -> dict[str, Any]:
    path = find_config(config, environment)
    try:
        return from_file(path) if path else {}
    except UserError as error:
        if isinstance(error.__cause__, PermissionError):
            raise UserError(f"{error}: run the command with sudo") from None
        raise


def _read_toml(path: str) -> dict[str, Any]:
    import tomllib

    text = read_text(path, "replace")
    if sum(map(_STRING_OR_COMMENT.sub("", text).count, ".[{")) > _MAX_NESTING_MARKS:
        raise UserError(f"{path} has too many dots and brackets outside its strings to be a configuration")
    # Text pasted from a web page has no-break spaces, which TOML does not count as white space.
    text = re.sub(f"{_STRING_OR_COMMENT.pattern}|(\xa0)", lambda match: " " if match[1] else match[0], text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        cause = shortened(without_password(str(error), str(error).partition("'")[2]))
        raise UserError(f"{path} is not valid TOML: {cause}") from None


def _parse(option: Option, texts: list[str], source: str, folder: str = "") -> Any:
    """Read the texts that one source gives for one setting. Raises UserError."""
    found: list[Any] = []
    for text in texts:
        try:
            for part in values.split_list(text) if option.is_list else [text]:
                value = option.parse(part, folder) if option.is_path else option.parse(part.strip())
                found += value if isinstance(value, list) else [value]
        except ValueError as error:
            raise UserError(f"{source}: {shortened(without_password(str(error), ' '.join(texts)))}") from None
    return tuple(found) if option.repeats else found[0]


def _as_texts(name: str, value: object, source: str) -> list[str]:
    """Turn a TOML value into the texts that flags would give."""
    option = OPTIONS[name]
    if option.metavar is None:
        if isinstance(value, bool):
            return [str(value)]
        expected = "true or false, with no quotes"
    elif isinstance(value, str):
        return [value]
    elif option.metavar in ("SECONDS", "N", "SIZE"):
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
