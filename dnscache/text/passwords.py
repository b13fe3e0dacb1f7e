"""Keep passwords out of error messages, even if they were typed in the wrong place or the wrong form.

Each function works with what its caller knows: the reader of a setting has a finished message and the
value, and a command has only its arguments and variables.
"""

import os
import re
import sys

from dnscache.errors import printable

# A login, a password parameter, or something other than a port after the colon that follows a word.
_MAY_HOLD_PASSWORD = re.compile(
    r"(?i)@|pass\w{0,9}=|(?:^|[/=,\s])(?:[a-z][\w.%-]{0,255})?:(?!//|[0-9a-f]{0,4}:|[0-9]{1,5}(?:$|[/#,\s]))"
)
# In socks5://user:password@host, this finds "user:", "password" and "@h".
_LOGIN = re.compile(r"(?<![^/=,])([^/:=@,]*:)(?!//)(.+)(@.?)", re.DOTALL)
# A string as Python quotes it. One that is never closed runs to the end of the message.
_QUOTED = re.compile(r"""(?s)(?<!\w)(['"])((?:\\.|(?!\1).)*+)\1?""")
# A message may name one of these as the mark that is out of place. Any login has them, so they tell nothing.
_MARKS = ("@", ":", "/", "=")


def without_password(message: str, typed: str) -> str:
    """Hide each thing that a message quotes, if what was typed looks as if it holds a password.

    The words between the quotes stay, because they give the cause.
    """
    if not _MAY_HOLD_PASSWORD.search(typed):
        return message
    return _QUOTED.sub(lambda quote: quote[0] if quote[2] in _MARKS else "'***'", message)


def safe_line(message: str) -> str:
    """The message as one printable line, without any password from the arguments or the variables."""
    given = (*sys.argv[1:], *(text for name, text in os.environ.items() if name.startswith("DNSCACHE_")))
    for text in given:
        if login := _LOGIN.search(text):
            user, password, host = login.groups()
            # The message may have escaped the password, or quote only its start or its end. So any run
            # of its characters is hidden if it follows the user or leads up to the host.
            run = f"[{re.escape(password + repr(password)[1:-1])}]+"
            message = re.sub(rf"(?i)(?<!\w)({re.escape(user)}){run}", r"\1***", message)
            message = re.sub(rf"(?i)(?<![^\s'\"*]){run}(?={re.escape(host)})", "***", message)
    message = re.sub(r"(?i)(?<=password=)[^\s'\"]+", "***", message)
    return printable(message)
