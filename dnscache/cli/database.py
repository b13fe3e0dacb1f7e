"""Find the database that a command works on: on its command line, or else where the daemon would."""

import argparse
import os
from typing import Any

from dnscache.cli.parser import Parser, checked
from dnscache.config import sources, values
from dnscache.errors import UserError

_DB_VARIABLE = "DNSCACHE_DB"
_EPILOG = f"""\
If DB is left out, it comes from {_DB_VARIABLE}, or else from the file that --config
or {sources.CONFIG_VARIABLE} names, or else from {sources.SYSTEM_CONFIG}."""


class _Flatten(argparse.Action):
    """Stores the lists that the arguments were read as, joined into one."""

    def __call__(self, parser: object, flags: argparse.Namespace, lists: Any, option: object = None) -> None:
        setattr(flags, self.dest, [item for items in lists for item in items])


class DatabaseParser(Parser):
    """The parser of a command whose first argument is the database, which may be left out."""

    def __init__(self, prog: str, description: str, db_help: str = "the database folder") -> None:
        super().__init__(prog, description, epilog=_EPILOG)
        self.add_argument("db", metavar="DB", nargs="?", help=db_help)
        self.add_argument("--config", metavar="FILE", help="take DB from the daemon's TOML file")

    def add_names(self, metavar: str) -> None:
        """Take any number of names or patterns after the database."""
        text = "a name, an IP address, or like '*.example.com'"
        self.add_argument(
            "names", metavar=metavar, nargs="*", type=checked(values.patterns), action=_Flatten, help=text
        )

    def parse_with_database(self, arguments: list[str]) -> argparse.Namespace:
        """Parse the arguments, and fill in `db`. The configuration is read only if they lack it."""
        flags = self.parse_intermixed_args(arguments)
        config = sources.find_config(flags.config, os.environ)
        variable = os.environ.get(_DB_VARIABLE)
        if flags.db is not None and (not (config or variable) or _starts_with_database(flags)):
            return flags
        path = sources.find_database(flags.config, os.environ)
        if not path:
            problem = f"{config} does not set db" if config else "an argument is missing"
            self.error(f"{problem}: name the database folder first, or use --config or {_DB_VARIABLE}")
        check_access(path)
        flags = self.parse_intermixed_args(["DB", *arguments])
        flags.db = path
        return flags


def looks_like_database(argument: str) -> bool:
    """Whether an argument is a folder, or is named like a database."""
    return os.path.isdir(argument) or argument.endswith(".db")


def check_access(path: str) -> None:
    """The service's folder is closed to ordinary users, who did not even name it."""
    try:
        os.listdir(path)
    except PermissionError as error:
        raise UserError(f"cannot open {path}: {error.strerror}: run the command with sudo") from None
    except OSError:
        return  # The command says what is wrong with it, or makes the folder.


def _starts_with_database(flags: argparse.Namespace) -> bool:
    """Whether the first argument is DB, and not the first of the names, or the file.

    What looks like a folder counts as one, so that a mistyped path never reaches another database.
    """
    if looks_like_database(flags.db):
        return True
    if "names" in flags:
        return "/" in flags.db and "://" not in flags.db  # A pasted URL stands for its host.
    return "file" not in flags or flags.file is not None or flags.db.endswith("/")
