"""`dnscache doctor` on machines with real resolv.conf files, the real C library and a real dnsmasq."""

import subprocess

import pytest

from tests.support.daemon import eventually
from tests.support.tools import need_tool
from tests.support.upstream import FakeUpstream, address, in_thread, says

pytestmark = pytest.mark.once

TOR = "127.0.0.1:9053"
NO_BARE_NAMES = "--deny-unqualified"


def like_tor(asked):
    if asked.message.question[0].rdtype not in (1, 28):
        return says(rcode="NOTIMP")(asked)
    return (says(rcode="SERVFAIL") if asked.name.endswith("onion") else address("198.51.100.1"))(asked)


@pytest.fixture
def tor(namespace):
    with in_thread(FakeUpstream(like_tor, port=9053)) as server:
        yield server


@pytest.fixture
def router(namespace):
    with in_thread(FakeUpstream(address("198.51.100.2"), host="127.0.0.9", port=53)) as server:
        yield server


def start(machine, *command):
    process = machine.cleanup.enter_context(subprocess.Popen(command))
    machine.cleanup.callback(process.kill)


def start_dnsmasq(machine, server):
    log = machine.folder / "dnsmasq.log"
    options = (
        "-k",
        "-C/dev/null",
        "-R",
        "-z",
        "-a127.0.0.1",
        "--pid-file=",
        "-uroot",
        f"--log-facility={log}",
    )
    start(machine, need_tool("dnsmasq"), *options, f"--server={server}")
    eventually(lambda: log.exists() and "using nameserver" in log.read_text())


def test_an_upstream_that_is_not_tor_is_healthy_and_the_test_name_stays_here(machine, router):
    machine.write("/etc/resolv.conf", "nameserver 127.0.0.1\nsearch lan\n")
    daemon = machine.serve("127.0.0.9", listen="0.0.0.0:5053,127.0.0.1:53")
    result = machine.run("doctor", machine.db)
    assert (result.returncode, result.stdout.splitlines()[-1]) == (0, "No problem found.")
    assert "arrives at dnscache" in result.stdout and "127.0.0.9:53 answers, and is not Tor" in result.stdout
    assert {asked.name for asked in router.asked} == {".", "example.com"}
    stats = daemon.stats()
    assert (stats["entries"], stats["upstream_queries"], stats["queries"]["local"]) == (0, 0, 1)


def test_dnsmasq_on_port_53_is_named(machine, router):
    start_dnsmasq(machine, "127.0.0.9")
    machine.write("/etc/resolv.conf", "nameserver 127.0.0.1\nsearch secret.lan\n")
    assert "dnsmasq has port 53" in machine.doctor().problems["daemon"]
    assert not machine.db.exists()
    machine.serve("127.0.0.9", listen="127.0.0.1:5053")
    assert "stop dnsmasq" in machine.doctor().problems["arrives"]
    (leaked,) = {asked.name for asked in router.asked} - {".", "example.com"}
    assert int(leaked.removesuffix(".example"), 16)


def test_a_forwarder_in_between_is_no_problem_but_is_mentioned(machine, router):
    start_dnsmasq(machine, "127.0.0.1#5053")
    machine.serve("127.0.0.9", listen="127.0.0.1:5053")
    found = machine.doctor()
    assert not found.problems and "another program" in found.notes["nameservers"]


def test_a_c_library_that_asks_no_dns(machine, router):
    machine.write("/etc/nsswitch.conf", "hosts: files\n")
    machine.serve("127.0.0.9")
    assert "nsswitch.conf" in machine.doctor().problems["arrives"]
