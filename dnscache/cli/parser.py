"""The argument parser that every command starts from."""

import argparse
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile
from typing import Any, NoReturn

from dnscache.text.passwords import safe_line
from dnscache.text.spelling import nearest_word


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and takes no abbreviations, which a new flag could break.

    It never repeats an argument that it has no place for, since that could be a password.
    """

    def __init__(
        self,
        prog: str,
        description: str,
        usage: str | None = None,
        epilog: str | None = None,
        add_help: bool = True,
    ):
        super().__init__(
            prog=prog,
            description=description,
            usage=usage,
            epilog=epilog,
            add_help=add_help,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        self._arguments: Sequence[str] = ()

    def parse_args(self, args: Sequence[str]) -> argparse.Namespace:  # type: ignore[override]
        """Parse a command line whose options stand before or after its other arguments."""
        self._arguments = args
        return super().parse_args(args)

    def parse_intermixed_args(self, args: Sequence[str]) -> argparse.Namespace:  # type: ignore[override]
        """Parse a command line whose options may also stand between its other arguments."""
        self._arguments = args
        return super().parse_intermixed_args(args)

    def error(self, message: str) -> NoReturn:
        """Exit with status 2. A mistyped flag is reported first, since it causes the other mistakes."""
        if message.startswith("unrecognized arguments"):
            message = "too many arguments"
        message = re.sub("ignored explicit argument .*", "it takes no value", message, flags=re.DOTALL)
        message = self._describe_unknown_flag() or message
        self.exit(2, f"dnscache: {safe_line(message)} (see '{self.prog} --help')\n")

    def _describe_unknown_flag(self) -> str | None:
        known = self._option_string_actions
        for word in takewhile(lambda word: word != "--", self._arguments):
            match = re.match(r"(--?[A-Za-z][\w-]*)(=|$)?", word)
            if not match or (match[1] in known and match[2] is not None):
                continue
            is_long = word.startswith("--")
            if advice := did_you_mean("--" + match[1].lstrip("-"), known, cutoff=0.72 if is_long else 0.9):
                return f"unknown option {match[1]}{advice}"
            # What follows a short flag may be its value, as in -pSECRET.
            if is_long or word[:2] not in known:
                return f"unknown option {match[1] if is_long else word[:2]}"
        return None

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            advice = did_you_mean(str(value), action.choices)
            problem = f": {value!r}{advice}" if advice else f": write one of {', '.join(action.choices)}"
            raise argparse.ArgumentError(action, f"invalid choice{problem}")


def did_you_mean(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """The end of a message that suggests the known word nearest to `word`, or "" if none is near."""
    word = word.lower()
    completions = [other for other in known if len(word) > 3 and other.startswith(word)]
    nearest = min(completions, key=len) if completions else nearest_word(word, known, cutoff)
    return f": did you mean {nearest}?" if nearest else ""


def checked(parse: Callable[[str], object]) -> Callable[[str], object]:
    """An argument type that shows the ValueError's own advice, which argparse would hide."""

    def convert(text: str) -> object:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert
