"""Give up root, and the right to leave a core dump."""

import contextlib
import importlib
import os
import pwd
import resource

from dnscache.errors import UserError

# These are otherwise imported on first use, when the new user may not be able to read Python's own files.
_NEEDED_LATER = (
    "concurrent.futures.thread",
    "dnscache.store.leveldb.view",
    "encodings.idna",
    "encodings.punycode",
    "shutil",
    "tempfile",
)


def user_or_none(name: str) -> pwd.struct_passwd | None:
    """The user with this name or number, if there is one."""
    try:
        return pwd.getpwuid(int(name)) if name.isdecimal() else pwd.getpwnam(name)
    except (KeyError, ValueError, OverflowError):
        return None


def find_user(name: str) -> pwd.struct_passwd:
    """The user with this name or number. Raises UserError unless this process can become it."""
    if (user := user_or_none(name)) is None:
        raise UserError(f"there is no user {name!r}: create it, or name another with --user")
    if os.geteuid() not in (0, user.pw_uid):
        raise UserError(f"only root can become {name!r}: start as root, or leave out --user")
    return user


def forbid_core_dumps() -> None:
    """A dump would hold the names that were asked for, and no flush could reach it."""
    with contextlib.suppress(OSError, ValueError):  # The systemd unit forbids the call, and sets the limit.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # The limit does not hold where the kernel pipes dumps to a program. This leaves all memory out of those.
    with contextlib.suppress(OSError), open("/proc/self/coredump_filter", "w") as kinds_of_memory:
        kinds_of_memory.write("0")


def become(user: int, group: int, groups: list[int]) -> None:
    """Switch to the user for good. Does nothing unless this is root."""
    if os.geteuid() == 0 and user != 0:
        for module in _NEEDED_LATER:
            importlib.import_module(module)
        os.setgroups(groups)
        os.setresgid(group, group, group)
        os.setresuid(user, user, user)
