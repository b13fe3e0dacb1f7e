"""Real glibc and musl programs, with dnscache as the machine's resolver."""

import os
import signal
import subprocess
from ipaddress import ip_address
from pathlib import Path

import pytest

from tests.support.daemon import eventually, run
from tests.support.tools import need_tool
from tests.support.upstream import address, says, silence

pytestmark = pytest.mark.once

NAME, IPV4, IPV6 = "www.example", "198.18.0.1", "2001:2::1"
# Neither the programs nor the daemon give up before `run` does, so waiting for a timeout fails the test.
RESOLV_CONF = "nameserver 127.0.0.1\noptions timeout:60 attempts:5\n"
NO_TIMEOUT = ("--timeout", "100")


def by_type(a, aaaa):
    return lambda asked: (a if asked.message.question[0].rdtype.name == "A" else aaaa)(asked)


def is_on_disk(db, ip):
    return any(ip_address(ip).packed in file.read_bytes() for file in db.glob("*.log"))


@pytest.fixture(scope="module")
def look_up(namespace, tmp_path_factory):
    """Returns a function that gives the addresses that each C library finds for NAME."""
    folder = tmp_path_factory.mktemp("programs")
    source = Path(__file__).parents[1] / "support/lookup.c"
    for library, compiler in (("glibc", "cc"), ("musl", "musl-gcc")):
        subprocess.run([need_tool(compiler), "-o", folder / library, source], check=True)
    (folder / "resolv.conf").write_text(RESOLV_CONF)
    (folder / "nsswitch.conf").write_text("hosts: dns\n")
    # An /etc and a /run of its own keep the program from this machine's settings and name services.
    script = 'mount -t tmpfs tmpfs /run && mount --bind "$1" /etc && exec "$1/$2" "$3"'
    command = [need_tool("unshare"), "--mount", "sh", "-c", script, "sh", folder]

    def addresses(library):
        result = run(library, NAME, command=command, check=False, env={"PATH": os.environ["PATH"]})
        return sorted(result.stdout.split()) or result.stderr

    return lambda: {library: addresses(library) for library in ("glibc", "musl")}


def both_find(*addresses):
    return {"glibc": list(addresses), "musl": list(addresses)}


def test_stale_addresses_outlive_a_crash_and_the_upstream(look_up, upstream, serve):
    upstream.behaviour = by_type(address(IPV4, ttl=0), address(IPV6, ttl=0))
    daemon = serve(*NO_TIMEOUT, listen="127.0.0.1:53")
    assert look_up() == both_find(IPV4, IPV6)
    eventually(lambda: is_on_disk(daemon.db, IPV4) and is_on_disk(daemon.db, IPV6))
    upstream.behaviour = silence
    daemon.stop(signal.SIGKILL)
    serve(*NO_TIMEOUT, listen="127.0.0.1:53")
    assert look_up() == both_find(IPV4, IPV6)


@pytest.mark.parametrize("aaaa", [silence, says(rcode="SERVFAIL")], ids=["lost", "SERVFAIL"])
def test_a_broken_aaaa_lookup_does_not_cost_the_address(look_up, upstream, serve, aaaa):
    upstream.behaviour = by_type(address(IPV4), aaaa)
    daemon = serve(*NO_TIMEOUT, listen="127.0.0.1:53")
    assert daemon.ask(NAME).rcode == "NOERROR"
    assert look_up() == both_find(IPV4)
    upstream.behaviour = silence
    daemon.stop()
    serve(*NO_TIMEOUT, listen="127.0.0.1:53")
    assert look_up() == both_find(IPV4)
