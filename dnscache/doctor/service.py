"""Whether the daemon can read its files once it has given up root, or runs in systemd's sandbox."""

import grp
import logging
import os
import stat
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from dnscache.config import sources
from dnscache.config.settings import Settings
from dnscache.doctor import conffiles
from dnscache.doctor.findings import Checks, Findings, problem
from dnscache.errors import UserError
from dnscache.privileges import user_or_none

log = logging.getLogger("dnscache")

_UNIT = "dnscache.service"
_UNIT_FOLDERS = tuple(
    f"{top}/systemd/system" for top in ("/etc", "/run", "/usr/local/lib", "/usr/lib", "/lib")
)
_HOMES, _TEMPORARY = ("/root", "/home", "/run/user"), ("/tmp", "/var/tmp")
_OWN_FOLDERS = {
    "StateDirectory": "/var/lib",
    "LogsDirectory": "/var/log",
    "CacheDirectory": "/var/cache",
    "RuntimeDirectory": "/run",
}
_MISSING = "it does not exist"
_YES = ("yes", "true", "on", "1")


@dataclass(frozen=True)
class Account:
    """Who the daemon is, and what is hidden from it."""

    name: str
    user: int | None = None  # None for one that systemd makes up.
    groups: Collection[int] = ()
    hidden: Collection[str] = ()
    bound: Collection[str] = ()  # What the unit mounts in spite of `hidden`.
    writable: Collection[str] = ("/",)

    def may_write(self, path: str) -> bool:
        """Whether the sandbox lets it write there."""
        return any(map(Path(os.path.abspath(path)).is_relative_to, self.writable))

    def obstacle(self, file: str) -> str | None:
        """Why the file cannot be read, if that is so."""
        given, real = Path(os.path.abspath(file)), Path(os.path.realpath(file))
        if any(map(given.is_relative_to, self.bound)):
            return None
        for folder in self.hidden:
            if given.is_relative_to(folder) or real.is_relative_to(folder):
                return f"its sandbox hides {folder}"
        steps = [(folder, stat.S_IXOTH) for folder in (*given.parents, *real.parents)]
        for path, right in (*steps, (real, stat.S_IROTH)):
            try:
                if not self._may(path, right):
                    return f"{path} is closed to it"
            except FileNotFoundError:
                return _MISSING
            except OSError:  # Whoever asks may not look there, so nothing is known.
                return None
        return None

    def _may(self, path: Path, right: int) -> bool:
        facts = path.stat()
        if self.user == 0 or _has_access_list(path):
            return True
        shift = 6 if facts.st_uid == self.user else 3 if facts.st_gid in self.groups else 0
        return bool(facts.st_mode & right << shift)


@dataclass(frozen=True)
class Installed:
    """The settings for the next start, and the file that they came from."""

    settings: Settings
    config: str | None


def find_installed(db: str, config: str | None) -> Installed | None:
    """The configuration that goes with this database. The service's own may be for another daemon."""
    try:
        settings = sources.find_settings(config, os.environ)
    except UserError as error:
        if sources.named_file(config, os.environ):
            raise
        log.warning("going on without the service's settings: %s", error)
        return None
    is_for_this_one = config or (settings.db and os.path.realpath(settings.db) == os.path.realpath(db))
    return Installed(settings, sources.find_config(config, os.environ)) if is_for_this_one else None


CHECKS: Checks[Installed] = Checks()


@CHECKS.add("start")
def _settings_fit_together(installed: Installed) -> Findings:
    try:
        sources.refuse_misfits(installed.settings)
    except UserError as error:
        cause, _, cure = str(error).partition(": ")
        yield problem(f"the daemon cannot start: {cause}", cure)


@CHECKS.add("files", "the daemon can read its files")
def _files_are_readable(installed: Installed) -> Findings:
    settings = installed.settings
    files = [*settings.hosts, *(zone.path for zone in settings.zone)]
    if installed.config and (account := _service_account(installed.config)):
        harm = "so it cannot start"
        at_start = (installed.config, settings.ca_file, settings.trust_anchor, settings.tor_password_file)
        files += filter(None, at_start)
        for path in filter(None, (settings.db, settings.events)):
            if path != "-" and not account.may_write(path):
                cure = "keep db in /var/lib/dnscache; for events, add LogsDirectory=dnscache to the service"
                yield problem(f"the service may not write to {path}, {harm}", cure)
    elif settings.user and (account := _named_account(settings.user)):
        harm = "so SIGHUP cannot reload it"  # At the start it is read as root.
    else:
        account, harm = Account("the daemon", user=0), "so it cannot start"
    for file in files:
        if obstacle := account.obstacle(file):
            cure = "move it to /etc, and make it readable with chmod a+r"
            if obstacle == _MISSING:
                cure = "correct its path, or take it out of the settings"
            elif file == settings.tor_password_file:
                cure = "hand it over with LoadCredential= in 'systemctl edit dnscache'"
            yield problem(f"{account.name} cannot read {file} ({obstacle}), {harm}", cure)


def _service_account(config: str) -> Account | None:
    """The account of the systemd service, if there is one that is started with this configuration."""
    units = [path for folder in _UNIT_FOLDERS if os.path.exists(path := f"{folder}/{_UNIT}")]
    files = units[:1] + conffiles.drop_ins(f"{folder}/{_UNIT}.d" for folder in _UNIT_FOLDERS)
    values: dict[str, list[str]] = {}
    for key, value in conffiles.assignments(files, "Service"):
        values[key] = [*values.get(key, ()), *value.split()] if value else []

    def last(key: str) -> str:
        return (values.get(key) or [""])[-1]

    started_with = [word.removeprefix("--config=") for word in values.get("ExecStart", ())]
    if os.path.realpath(config) not in [os.path.realpath(word) for word in started_with if word[:1] == "/"]:
        return None
    is_dynamic = last("DynamicUser") in _YES
    known = _named_account(last("User") or ("" if is_dynamic else "root")) or Account("")

    def targets(key: str) -> list[str]:
        """The paths inside the sandbox, from values such as -SOURCE:TARGET:OPTIONS."""
        return [word.lstrip("-+").split(":")[:2][-1] for word in values.get(key, ())]

    writable = ["/dev", *_TEMPORARY, *targets("BindPaths"), *targets("ReadWritePaths")]
    for key, top in _OWN_FOLDERS.items():  # Under DynamicUser, each is a link to a folder in private/.
        writable += [f"{top}/{middle}{name}" for name in values.get(key, ()) for middle in ("", "private/")]
    return Account(
        "the service",
        known.user,
        [*known.groups, *_group_ids([*values.get("SupplementaryGroups", ()), last("Group")])],
        _HOMES * (last("ProtectHome") in (*_YES, "tmpfs"))
        + _TEMPORARY * (is_dynamic or last("PrivateTmp") in _YES),
        targets("BindReadOnlyPaths") + targets("BindPaths"),
        writable if is_dynamic or last("ProtectSystem") == "strict" else ["/"],
    )


def _named_account(name: str) -> Account | None:
    if (user := user_or_none(name)) is None:
        return None
    return Account(f"the user {user.pw_name}", user.pw_uid, os.getgrouplist(user.pw_name, user.pw_gid))


def _group_ids(groups: list[str]) -> Iterator[int]:
    for group in filter(None, groups):
        try:
            yield int(group) if group.isdecimal() else grp.getgrnam(group).gr_gid
        except (KeyError, ValueError):
            continue


def _has_access_list(path: Path) -> bool:
    """Whether an ACL may grant more than the mode shows."""
    try:
        return "system.posix_acl_access" in os.listxattr(path)
    except OSError:
        return False
