"""Print the completion script for bash or zsh, made from the parsers that `dnscache --help` uses.

Cached names are never completed: they are a browsing history.
"""

import argparse
import re
import shlex
import sys
from collections.abc import Iterator

from dnscache.cli.main import make_parsers
from dnscache.config.settings import OPTIONS

Parsers = dict[str, argparse.ArgumentParser]

# The placeholders in --help that stand for a path.
PATHS = {"DB", "DIR", "FILE", "KEY", "[ORIGIN=]FILE"}

BASH = """\
_dnscache() {
    local cur prev words cword
    _init_completion -n := || return
    local command options path_options value_options first_words takes_paths start=1
    local -A choices
    [[ ${words[1]} == --config ]] && start=3
    [[ ${words[1]} == --config=* ]] && ((cword > 1)) && start=2
    command=${words[*]:start:cword > start ? cword - start : 0}
    case "$command " in
@CASES@
    esac
    if [[ $cur == --*=* ]]; then
        prev=${cur%%=*} cur=${cur#*=}
    fi
    if [[ ${choices[$prev]-} ]]; then
        mapfile -t COMPREPLY < <(compgen -W "${choices[$prev]}" -- "$cur")
    elif [[ " $path_options " == *" $prev "* ]]; then
        _filedir
    elif [[ " $value_options " == *" $prev "* ]]; then
        return
    elif [[ $cur == -* ]]; then
        mapfile -t COMPREPLY < <(compgen -W "$options" -- "$cur")
    elif [[ $first_words ]] && ((cword == start)); then
        mapfile -t COMPREPLY < <(compgen -W "$first_words" -- "$cur")
    elif [[ $takes_paths ]]; then
        _filedir
    fi
}
complete -F _dnscache dnscache"""

ZSH = """\
#compdef dnscache
local start=2
[[ $words[2] == --config ]] && (( CURRENT > 3 )) && start=4
[[ $words[2] == --config=* ]] && (( CURRENT > 2 )) && start=3
case "${words[start,CURRENT-1]} " in
@CASES@
esac"""


def options(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    """The options that --help shows."""
    return [
        action for action in parser._actions if action.option_strings and action.help != argparse.SUPPRESS
    ]


def choices(action: argparse.Action) -> str:
    """The values of an option that takes one of a few words, separated by spaces."""
    return " ".join(action.choices or (OPTIONS[action.dest].choices if action.dest in OPTIONS else ()))


def takes_paths(parser: argparse.ArgumentParser) -> bool:
    """Whether any argument that is not an option is a path."""
    return any(action.metavar in PATHS for action in parser._actions if not action.option_strings)


def first_words(command: str, parsers: Parsers) -> dict[str, str]:
    """The commands or operations that may follow `command`, each with its description."""
    parent = "" if command in ("", "help") else command
    return {
        name.rpartition(" ")[2]: (parser.description or "").partition("\n")[0]
        for name, parser in parsers.items()
        if name.rpartition(" ")[0] == parent
    }


def cases(parsers: Parsers) -> Iterator[tuple[str, str, argparse.ArgumentParser]]:
    """Each command with its shell pattern. The longest comes first, and the daemon takes what is left."""
    for command in sorted(parsers, key=lambda command: -command.count(" ")):
        yield command, f"'{command} '*", parsers[command]
    yield "", "*", parsers["serve"]


def bash(parsers: Parsers) -> str:
    """A script for the bash-completion package."""
    lines = []
    for command, pattern, parser in cases(parsers):
        flags = [(flag, action) for action in options(parser) for flag in action.option_strings]
        variables = {
            "options": [flag for flag, _ in flags],
            "path_options": [flag for flag, action in flags if action.metavar in PATHS],
            "value_options": [flag for flag, action in flags if action.nargs != 0],
            "first_words": list(first_words(command, parsers)),
            "takes_paths": ["yes"] if takes_paths(parser) else [],
        }
        lines.append(f"    {pattern})")
        lines += [f"        {name}={shlex.quote(' '.join(words))}" for name, words in variables.items()]
        lines += [f"        choices[{flag}]='{choices(action)}'" for flag, action in flags if choices(action)]
        lines.append(f"        ((start += {len(command.split())})) ;;")
    return BASH.replace("@CASES@", "\n".join(lines))


def zsh(parsers: Parsers) -> str:
    """A function for zsh's completion system, which also shows each option's help."""
    lines = []
    for command, pattern, parser in cases(parsers):
        specs = [zsh_option(flag, action) for action in options(parser) for flag in action.option_strings]
        if words := first_words(command, parsers):
            described = " ".join(f"{word}\\:{shlex.quote(zsh_escape(text))}" for word, text in words.items())
            specs.append(f"1:command:(({described}))")
        specs.append("*:argument:_files" if takes_paths(parser) else "*:argument:()")
        lines.append(f"{pattern})")
        if command:
            # _arguments takes the first word for the program's name, so drop those before the command's last.
            dropped = f"start + {len(command.split()) - 2}"
            lines.append(f"    shift $(({dropped})) words; (( CURRENT -= {dropped} ))")
        lines.append("    _arguments -S " + " \\\n        ".join(map(shlex.quote, specs)) + " ;;")
    return ZSH.replace("@CASES@", "\n".join(lines))


def zsh_option(flag: str, action: argparse.Action) -> str:
    """One option, as _arguments wants it described."""
    repeats = "*" if isinstance(action, argparse._AppendAction) else ""
    text = zsh_escape(action.help or "")
    if action.nargs == 0:
        return f"{repeats}{flag}[{text}]"
    joiner = "=" if flag.startswith("--") else "+"
    completer = "_files" if action.metavar in PATHS else f"({choices(action)})"
    return f"{repeats}{flag}{joiner}[{text}]:{zsh_escape(str(action.metavar))}:{completer}"


def zsh_escape(text: str) -> str:
    """Hide the characters that separate the parts of a description for _arguments."""
    return re.sub(r"[][:\\]", r"\\\g<0>", text)


if __name__ == "__main__":
    print({"bash": bash, "zsh": zsh}[sys.argv[1]](make_parsers()))
