"""Give up root."""

import importlib
import os
import pwd

from dnscache.errors import UserError

# These are otherwise imported on first use, when the new user may not be able to read Python's own files.
_NEEDED_LATER = ("concurrent.futures.thread", "encodings.idna", "encodings.punycode", "shutil", "tempfile")


def find_user(name: str) -> pwd.struct_passwd:
    """The user with this name or number. Raises UserError unless this process can become it."""
    try:
        user = pwd.getpwuid(int(name)) if name.isdecimal() else pwd.getpwnam(name)
    except (KeyError, ValueError, OverflowError):
        raise UserError(f"there is no user {name!r}: create it, or name another with --user") from None
    if os.geteuid() not in (0, user.pw_uid):
        raise UserError(f"only root can become {name!r}: start as root, or leave out --user")
    return user


def become(user: int, group: int, groups: list[int]) -> None:
    """Switch to the user for good. Does nothing unless this is root."""
    if os.geteuid() == 0 and user != 0:
        for module in _NEEDED_LATER:
            importlib.import_module(module)
        os.setgroups(groups)
        os.setresgid(group, group, group)
        os.setresuid(user, user, user)
