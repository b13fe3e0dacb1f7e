"""dnscache help [COMMAND]"""

from dnscache.cli.main import COMMANDS, load_command
from dnscache.cli.parser import Parser


def make_parser() -> Parser:
    """The command's arguments."""
    parser = Parser("dnscache help", "Show the help of a command, or else of the daemon.")
    parser.add_argument(
        "command", metavar="COMMAND", nargs="?", choices=COMMANDS, default="serve", help=", ".join(COMMANDS)
    )
    parser.add_argument("operation", metavar="OPERATION", nargs="?", help="one of those of dnssec")
    return parser


def run(arguments: list[str]) -> int:
    """Run the command with --help."""
    flags = make_parser().parse_args(arguments)
    operation = [flags.operation] if flags.operation else []
    status: int = load_command(flags.command).run([*operation, "--help"])
    return status
