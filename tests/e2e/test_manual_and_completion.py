"""The generated manual page and completion scripts, read by man, bash and zsh themselves."""

import os
import re
import shlex
import sys
from pathlib import Path

import pytest

from dnscache.cli.main import make_parsers
from tests.support.daemon import run
from tests.support.tools import ROOT, missing_package, need_tool

pytestmark = pytest.mark.once

BASH_COMPLETION = Path("/usr/share/bash-completion/bash_completion")

# Each shell prints what it offers for the line in $1, one word a line.
BASH = f"""
source {BASH_COMPLETION}; source ../dnscache.bash
COMP_LINE=$1 COMP_POINT=${{#1}} COMP_WORDS=($1)
[[ $1 == *' ' ]] && COMP_WORDS+=('')
COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
_dnscache; printf '%s\\n' "${{COMPREPLY[@]}}"
"""
# zsh completes only in its line editor, on a terminal. There the start-up file fills in the line,
# inserts every match and runs the result.
ZSH = """
export ZDOTDIR=.. LINE=$1; zmodload zsh/zpty; rm -f ../words
zpty shell zsh --no-globalrcs -i
while zpty -r shell seen; do :; done
cat ../words
"""
ZSHRC = """
fpath=(${PWD:h} $fpath); autoload compinit; compinit -u
zle -C every complete-word _generic
zstyle ':completion:every:*' completer _all_matches _complete
zstyle ':completion:every:*' insert true
zle-line-init() { LBUFFER=$LINE; zle every -w; zle accept-line }; zle -N zle-line-init
dnscache() { print -rl -- "$@" >../words; exit }
"""


def generate(*arguments):
    return run(*arguments, command=[sys.executable], cwd=ROOT / "debian").stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder with one file to complete. The scripts lie in its parent."""
    parent = tmp_path_factory.mktemp("completion")
    (parent / "dnscache.bash").write_text(generate("completion.py", "bash"))
    (parent / "_dnscache").write_text(generate("completion.py", "zsh"))
    (parent / ".zshrc").write_text(ZSHRC)
    (parent / "work").mkdir()
    (parent / "work/my.toml").touch()
    return parent / "work"


def offered(shell, line, folder):
    if shell == "bash" and not BASH_COMPLETION.exists():
        missing_package("bash-completion")
    script = {"bash": BASH, "zsh": ZSH}[shell]
    words = run("-c", script, shell, line, command=[need_tool(shell)], cwd=folder).stdout.split()
    if shell == "zsh":
        words = words[len(shlex.split(line + "x")) - 2 :]
    return {word.removesuffix("=") for word in words}


@pytest.mark.parametrize("shell", ["bash", "zsh"])
@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("dnscache s", {"serve", "show", "stats"}),
        ("dnscache --max-t", {"--max-ttl"}),
        ("dnscache 127.0.0.1 127.0.0.1:9053 db --ho", {"--hosts"}),
        ("dnscache --config ", {"my.toml"}),
        ("dnscache --config my.toml fl", {"flush"}),
        ("dnscache --config=my.toml stats --r", {"--running"}),
        ("dnscache --zone m", {"my.toml"}),
        ("dnscache --min-ttl ", set()),
        ("dnscache --hit-loop ", {"auto", "compiled", "python"}),
        ("dnscache flush --a", {"--all"}),
        ("dnscache import db m", {"my.toml"}),
        ("dnscache query ", set()),
        ("dnscache help expo", {"export"}),
        ("dnscache dnssec ", {"keygen", "sign", "verify", "ds"}),
        ("dnscache dnssec keygen --k", {"--ksk"}),
    ],
)
def test_completion(shell, line, expected, folder):
    assert offered(shell, line, folder) == expected


def test_the_manual_page_has_every_command_and_option():
    variables = os.environ | {"MANWIDTH": "80", "LC_ALL": "C.UTF-8"}
    shown = run(
        "--warnings", "-l", "-", command=[need_tool("man")], input=generate("manual.py"), env=variables
    )
    assert shown.stderr == ""
    words = set(re.findall(r"[\w-]+", shown.stdout))
    for command, parser in make_parsers().items():
        assert {*command.split(), *re.findall(r"--[a-z][\w-]+", parser.format_help())} <= words
