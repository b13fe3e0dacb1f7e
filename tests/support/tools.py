"""Programs, privileges and data that only some machines have."""

import os
import shutil
import subprocess
import sys
from fnmatch import fnmatch
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DNSCACHE = str(Path(sys.executable).with_name("dnscache"))
NEEDS_PACKAGE = "needs the Debian package "

# The Debian package of each program that has another name than its package.
DEBIAN_PACKAGES = {
    "cc": "gcc",
    "delv": "bind9-dnsutils",
    "dig": "bind9-dnsutils",
    "dnssec-*": "bind9-utils",
    "ip": "iproute2",
    "ip6tables": "iptables",
    "ldns-*": "ldnsutils",
    "man": "man-db",
    "musl-gcc": "musl-tools",
    "named-*": "bind9-utils",
    "nginx": "nginx-light",
    "setpriv": "util-linux",
    "systemd-*": "systemd",
    "tor-gencert": "tor",
    "unshare": "util-linux",
}
PUBLIC_DATA = {
    "data/captures/exchanges.tsv": "a table of real DNS queries and replies",
    "data/unbound-scenarios": "the .rpl scenarios from the testdata folder of Unbound's source",
}


def missing(reason):
    """Skip, except in CI, which must run everything."""
    (pytest.fail if os.environ.get("DNSCACHE_TEST_EVERYTHING") else pytest.skip)(reason)


def need_tool(name):
    """The path of a program. Without it the test is skipped."""
    package = next((package for glob, package in DEBIAN_PACKAGES.items() if fnmatch(name, glob)), name)
    return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin") or missing_package(package)


def missing_package(package):
    """Skip for want of a Debian package, which the summary at the end of the run then offers to install."""
    missing(NEEDS_PACKAGE + package)


def need_root():
    if os.geteuid() != 0:
        missing("needs root")


def need_namespace():
    """Tor and other resolvers may only run where there is no way out."""
    need_tool("ip")
    if not _can_unshare():
        missing("needs the right to make a network namespace")


@cache
def _can_unshare():
    return subprocess.run([need_tool("unshare"), "--net", "true"], capture_output=True).returncode == 0


def shared(relative):
    """Public test data, which is kept beside the checkout and not in it."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        what = PUBLIC_DATA[relative]
        pytest.skip(f"needs {what}: other people's data, not in this repository (looked for at {path})")
    return path
