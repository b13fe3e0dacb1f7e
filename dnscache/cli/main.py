"""Pick the command, import only that one, and turn errors into one line."""

import importlib
import os
import signal
import sys
from types import ModuleType

from dnscache.cli.output import start_logging
from dnscache.cli.parser import Parser, did_you_mean
from dnscache.errors import UserError
from dnscache.text.passwords import safe_line

# The module of each command has `make_parser() -> Parser` and `run(arguments: list[str]) -> int`.
COMMANDS = {
    "serve": "serve",
    "doctor": "doctor",
    "explain": "explain",
    "show": "show",
    "stats": "stats",
    "flush": "flush",
    "resize": "resize",
    "export": "export",
    "import": "import_",
    "query": "query",
    "dnssec": "dnssec",
    "help": "help",
}

_INTERRUPTED = 128 + signal.SIGINT
_TIME_TO_CLEAN_UP = 0.5


def main() -> int:
    """Run the command line, and return the exit status."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    start_logging()
    try:
        command, arguments = _split(sys.argv[1:])
        status: int = load_command(command).run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes standard output once more on exit, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return _INTERRUPTED
    except UserError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("there is not enough memory for this")
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    return status


def load_command(command: str) -> ModuleType:
    """Import the module of one of the COMMANDS."""
    return importlib.import_module(f"dnscache.cli.{COMMANDS[command]}")


def make_parsers() -> dict[str, Parser]:
    """The parser of every command, under names such as "serve", "show" and "dnssec sign"."""
    parsers = {command: load_command(command).make_parser() for command in COMMANDS}
    for operation, parser in load_command("dnssec").make_operation_parsers().items():
        parsers[f"dnssec {operation}"] = parser
    return parsers


def is_command_like(word: str) -> bool:
    """Whether a word in the place of LISTEN was meant as a command."""
    return word.isalpha() and word != "localhost"


def describe_unknown_command(word: str) -> str:
    """The message for a word that stands where a command or LISTEN belongs, and is neither."""
    if word in COMMANDS:
        return f"write the command first, as in 'dnscache {word} OPTIONS'"
    return f"{word!r} is neither a command nor an address like 127.0.0.1:53{did_you_mean(word, COMMANDS)}"


def _split(arguments: list[str]) -> tuple[str, list[str]]:
    """The command and its arguments. Only --config may stand before it, and the default is `serve`."""
    first = arguments[0] if arguments else ""
    place = 2 if first == "--config" else 1 if first.startswith("--config=") else 0
    word = arguments[place] if place < len(arguments) else ""
    if word in COMMANDS:
        return word, arguments[:place] + arguments[place + 1 :]
    if is_command_like(word) and not {"-h", "--help", "-V", "--version"} & set(arguments):
        Parser("dnscache", "").error(describe_unknown_command(word))
    return "serve", arguments


def _interrupt(*_: object) -> None:
    """Stop on Ctrl-C, even if a library swallows the exception or cleaning up hangs."""
    signal.signal(signal.SIGALRM, lambda *_: os._exit(_INTERRUPTED))
    if not signal.getitimer(signal.ITIMER_REAL)[0]:
        signal.setitimer(signal.ITIMER_REAL, _TIME_TO_CLEAN_UP)
    raise KeyboardInterrupt


def _fail(message: str) -> int:
    print(f"dnscache: {safe_line(message)}", file=sys.stderr)
    return 1
