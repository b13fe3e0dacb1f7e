"""The programs that rewrite resolv.conf, and whether each has been told not to."""

import array
import fcntl
import glob
import os
import re
from collections.abc import Collection, Iterator

from dnscache.doctor.conffiles import assignments, drop_ins, read_lines
from dnscache.doctor.machine import RESOLV_CONF

_GET_FLAGS = 0x80006601 | array.array("l").itemsize << 16  # FS_IOC_GETFLAGS, as lsattr uses it.
_IMMUTABLE = 0x10
_DHCPCD_HOOK = "/etc/dhcpcd.enter-hook"
_RESOLVCONF, _OPENRESOLV_CONF = "/sbin/resolvconf", "/etc/resolvconf.conf"
_OUR_MANAGER_FILE = "/etc/NetworkManager/conf.d/dnscache.conf"


def find_rewriters(running: Collection[str]) -> Iterator[tuple[str, str]]:
    """Each program that would rewrite the file, with the way to stop it."""
    if _is_immutable(RESOLV_CONF):
        return
    target = os.path.realpath(RESOLV_CONF)

    def is_used(program: str, unit: str) -> bool:
        # A unit that is masked or removed keeps the link that enabled it.
        is_masked = os.path.realpath(f"/etc/systemd/system/{unit}.service") == os.devnull
        is_enabled = any(map(os.path.exists, glob.glob(f"/etc/systemd/system/*.wants/{unit}.service")))
        return program in running or (is_enabled and not is_masked)

    if "/resolvconf/" in target or target == "/run/systemd/resolve/resolv.conf":
        owner = "resolvconf" if "/resolvconf/" in target else "systemd-resolved"
        yield owner, f"replace the link {RESOLV_CONF} with a plain file"
    if is_used("NetworkManager", "NetworkManager") and _network_manager_writes(target):
        yield "NetworkManager", f"put dns=none and systemd-resolved=false under [main] in {_OUR_MANAGER_FILE}"
    if ("dhclient" in running or _ifupdown_starts_dhclient()) and not _dhclient_is_hooked():
        yield "dhclient", "put 'make_resolv_conf() { :; }' in /etc/dhcp/dhclient-enter-hooks.d/zz-dnscache"
    if is_used("dhcpcd", "dhcpcd") and not _dhcpcd_skips_its_hook():
        # Unlike nohook in dhcpcd.conf, this holds at once for a dhcpcd that is running.
        yield "dhcpcd", f"""put 'skip_hooks="$skip_hooks resolv.conf"' in {_DHCPCD_HOOK}"""
    if is_used("rdnssd", "rdnssd") and not os.path.exists(_RESOLVCONF):  # Or else it only calls resolvconf.
        yield "rdnssd", "run 'systemctl mask --now rdnssd'"
    if _openresolv_writes():
        yield "openresolv", f"put resolvconf=NO in {_OPENRESOLV_CONF}"
    if "udhcpc" in running and not _has_line(r"RESOLV_CONF=.?(?i:no)", "/etc/udhcpc/udhcpc.conf"):
        yield "udhcpc", f"run 'chattr +i {RESOLV_CONF}'"


def _network_manager_writes(target: str) -> bool:
    system, run, own = (f"{top}/NetworkManager" for top in ("/usr/lib", "/run", "/etc"))
    extras = drop_ins(f"{folder}/conf.d" for folder in (own, run, system))
    files = [path for top in (system, run) for path in extras if path.startswith(top)]
    files += [f"{own}/NetworkManager.conf", *(path for path in extras if path.startswith(own))]
    main = dict(assignments(files, "main"))
    if main.get("dns") == "none" or main.get("rc-manager") in ("unmanaged", "none"):
        return False
    if target.startswith(run) or target == RESOLV_CONF:
        return main.get("dns") != "systemd-resolved" or target != RESOLV_CONF or _lists_more_than_the_stub()
    # It leaves a link to another program's file alone, unless it is told to follow it.
    return main.get("rc-manager") == "file"


def _lists_more_than_the_stub() -> bool:
    return _has_line(r"nameserver\s+(?!\s|127\.0\.0\.53)", RESOLV_CONF)


def _ifupdown_starts_dhclient() -> bool:
    interfaces = ["/etc/network/interfaces", *glob.glob("/etc/network/interfaces.d/*")]
    is_installed = all(os.path.exists(f"/sbin/{program}") for program in ("ifup", "dhclient"))
    return is_installed and _has_line(r"iface\s+\S+\s+inet6?\s+dhcp", *interfaces)


def _dhclient_is_hooked() -> bool:
    """Whether a hook replaces the function by which dhclient's script writes the file."""
    # The script takes its hooks from run-parts, which passes over a name with a dot in it.
    parts = [path for path in glob.glob("/etc/dhcp/dhclient-enter-hooks.d/*") if re.search(r"/[\w-]+$", path)]
    # The hooks of resolvconf and systemd-resolved replace it only while their program is in use.
    own = [path for path in parts if not os.path.basename(path).startswith("resolv")]
    if "/systemd/" in os.path.realpath(RESOLV_CONF):
        own = parts
    return _has_line(r"make_resolv_conf\s*\(\)", "/etc/dhcp/dhclient-enter-hooks", *own)


def _dhcpcd_skips_its_hook() -> bool:
    return _has_line(r"(nohook\s|skip_hooks=).*\bresolv\.conf", "/etc/dhcpcd.conf", _DHCPCD_HOOK)


def _openresolv_writes() -> bool:
    """Unlike Debian's resolvconf, it overwrites a plain file too, whenever a VPN or DHCP client calls it."""
    is_installed = _has_line(r"OPENRESOLV_VERSION=", _RESOLVCONF)
    is_off = _has_line(r"(resolvconf|libc)=.?(?i:no|false|off|0)\b", _OPENRESOLV_CONF)
    return is_installed and not is_off


def _has_line(pattern: str, *paths: str) -> bool:
    return any(re.match(pattern, line) for path in paths for line in read_lines(path))


def _is_immutable(path: str) -> bool:
    flags = array.array("i", [0, 0])
    try:
        with open(path, "rb") as file:
            fcntl.ioctl(file, _GET_FLAGS, flags)
    except OSError:
        return False
    return bool(flags[0] & _IMMUTABLE)
