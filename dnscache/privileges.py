"""Give up root."""

# Imported now because the new user may not be able to read Python's own files.
import concurrent.futures.thread  # noqa: F401
import encodings.idna
import encodings.punycode  # noqa: F401
import os
import pwd

from dnscache.errors import UserError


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
        os.setgroups(groups)
        os.setresgid(group, group, group)
        os.setresuid(user, user, user)
