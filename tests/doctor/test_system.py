"""`dnscache doctor` on machines with real resolv.conf files, the real C library and a real dnsmasq."""

import shutil
import subprocess

import pytest

from tests.support.daemon import eventually
from tests.support.tools import ROOT, need_tool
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
    machine.write("/etc/nsswitch.conf", "hosts: files\n")
    assert "nsswitch.conf" in machine.doctor().problems["arrives"]


def test_dnsmasq_on_port_53_is_named(machine, router):
    start_dnsmasq(machine, "127.0.0.9")
    machine.write("/etc/resolv.conf", "nameserver 127.0.0.1\nsearch secret.lan\n")
    assert "dnsmasq has port 53" in machine.doctor().problems["daemon"]
    assert not machine.db.exists()
    machine.serve("127.0.0.9", listen="127.0.0.1:5053")
    assert "stop dnsmasq" in machine.doctor().problems["arrives"]
    (leaked,) = {asked.name for asked in router.asked} - {".", "example.com"}
    assert int(leaked.removesuffix(".example"), 16)


def test_a_forwarder_in_between_is_a_problem_only_with_tor(machine, router, tor):
    start_dnsmasq(machine, "127.0.0.1#5053")
    with machine.serve("127.0.0.9", listen="127.0.0.1:5053"):
        found = machine.doctor()
    assert not found.problems and "another program" in found.notes["nameservers"]
    machine.serve(TOR, NO_BARE_NAMES, listen="127.0.0.1:5053")
    assert "another program" in machine.doctor().problems["nameservers"]


def test_a_server_that_fails_before_dnscache_is_asked_is_named(machine, tor):
    machine.serve(TOR, NO_BARE_NAMES)
    machine.write("/etc/resolv.conf", "nameserver 127.0.000.9\nnameserver 127.0.0.1\n search .\n")
    found = machine.doctor()
    assert "arrives" in found.passed and "delete the line 'nameserver 127.0.0.9'" in str(found.problems)
    assert "write just 'search .'" in found.problems["resolv.conf"]


def test_dnscache_may_take_the_address_of_systemd_resolved(machine, tor):
    machine.serve(TOR, listen="127.0.0.53:53")
    machine.write("/etc/resolv.conf", "nameserver 127.0.0.53\nsearch .\n")
    assert list(machine.doctor().problems) == ["bare-names"]


def test_a_router_that_knows_few_types_is_not_taken_for_tor(machine, tor):
    def like_a_router(asked):
        return (says(rcode="NXDOMAIN") if asked.name.endswith("onion") else like_tor)(asked)

    with in_thread(FakeUpstream(like_a_router, host="127.0.0.9", port=53)):
        machine.serve(f"{TOR},127.0.0.9", NO_BARE_NAMES)
        assert "mixed with 127.0.0.9" in machine.doctor().problems["tor-mixed"]


def test_rdnssd_counts_until_it_is_masked(machine, tor):
    machine.serve(TOR, NO_BARE_NAMES)
    machine.write("/etc/systemd/system/multi-user.target.wants/rdnssd.service", "")
    assert "mask --now rdnssd" in machine.doctor().problems["rewriting"]
    machine.path("/etc/systemd/system/rdnssd.service").symlink_to("/dev/null")
    assert not machine.doctor().problems


def test_a_configuration_that_could_not_start_again(machine, tor):
    machine.serve(TOR, NO_BARE_NAMES)
    settings = f'db="{machine.db}"\nupstream="{TOR}"\nhosts="/etc/gone"\nmin-ttl=9\nmax-ttl=5\n'
    machine.write("/etc/dnscache.toml", settings)
    found = machine.doctor()
    assert "above --max-ttl" in found.problems["start"] and "does not exist" in found.problems["files"]
    assert "differ in deny-unqualified" in found.notes["restart"]


def test_a_broken_file_of_the_service_does_not_stop_a_look_at_another_daemon(machine, tor):
    machine.serve(TOR, NO_BARE_NAMES)
    machine.write("/etc/dnscache.toml", "unknown=1\n")
    for result in (machine.run("doctor", machine.db), machine.run("explain", machine.db, "a.test")):
        assert result.returncode == 0 and "unknown key" in result.stderr


def test_a_name_may_look_like_a_folder_or_have_an_interface(machine, tor):
    machine.serve(TOR)
    machine.write("/etc/dnscache.toml", f'db="{machine.db}"\nlisten="127.0.0.1:53"\n')
    assert machine.run("explain", ".", "NS").stdout.startswith(". NS\n")
    for command in ("explain", "query"):
        assert "0.8.e.f.ip6.arpa" in machine.run(command, "fe80::1%eth0").stdout


def test_each_leak_is_named_and_each_cure_works(machine, tor, router):
    machine.write(
        "/etc/resolv.conf", "nameserver 127.0.0.1\nnameserver 127.0.0.9\nsearch lan isp.test corp\n"
    )
    machine.write("/etc/nsswitch.conf", "hosts: files mdns4_minimal [NOTFOUND=return] dns wins\n")
    machine.write("/etc/systemd/system/multi-user.target.wants/NetworkManager.service", "")
    for name in ("dhclient", "dhcpcd"):
        start(machine, shutil.copy(need_tool("sleep"), machine.folder / name), "60")
    options = ("--deny-names", "corp", "--route", "lan=127.0.0.9")
    with machine.serve(TOR, *options):
        found = machine.doctor()
    assert set(found.problems) == {"nameservers", "rewriting", "search", "bare-names"}
    assert (
        "'nameserver 127.0.0.9'" in found.problems["nameservers"] and "wins" in found.problems["nameservers"]
    )
    assert "127.0.0.9:53 with the suffix lan" in found.problems["search"]
    assert f"{TOR} with the suffix isp.test" in found.problems["search"]
    assert "corp" not in found.problems["search"]
    assert found.problems["rewriting"].count("is set to rewrite") == 3
    assert "timeout:15" in found.notes["timeout"]
    assert [asked.name for asked in router.asked] == ["lan"]

    machine.write("/etc/resolv.conf", "nameserver 127.0.0.1\nsearch .\noptions timeout:15\n")
    machine.write("/etc/nsswitch.conf", "hosts: files dns\n")
    machine.write("/etc/NetworkManager/conf.d/dnscache.conf", "[main]\ndns=none\n")
    machine.write("/etc/dhcp/dhclient-enter-hooks.d/zz-dnscache", "make_resolv_conf() { :; }\n")
    machine.write("/etc/dhcpcd.conf", "nohook resolv.conf\n")
    machine.host_name = "laptop.isp.test"
    machine.serve(TOR, *options, NO_BARE_NAMES)
    found = machine.doctor()
    assert (found.problems, list(found.notes)) == ({}, ["newnym"])
    assert f"{TOR} answers, and is Tor's DNSPort" in found.passed["upstream"]

    machine.write("/etc/resolv.conf", "nameserver 127.0.0.1\n")
    assert "isp.test, from this machine's host name" in machine.doctor().problems["search"]


def test_the_service_and_a_change_that_waits_for_a_restart(machine, tor):
    machine.serve(TOR, NO_BARE_NAMES)
    (hosts := machine.folder / "hosts").write_text("192.0.2.1 printer\n")
    machine.write("/etc/dnscache.toml", f'listen="127.0.0.1"\nupstream="{TOR},192.0.2.53"\n')
    with machine.path("/etc/dnscache.toml").open("a") as config:
        config.write(f'db="{machine.db}"\nhosts=["{hosts}", "/etc/more.hosts"]\n')
    machine.write("/etc/more.hosts", "192.0.2.2 scanner\n")
    shutil.copy(ROOT / "systemd/dnscache.service", machine.path("/etc/systemd/system/dnscache.service"))
    found = machine.doctor("--json")
    assert set(found.problems) == {"files", "restart"}
    assert "after a restart, Tor is mixed with 192.0.2.53" in found.problems["restart"]
    assert found.problems["files"].count("cannot read") == 1 and str(hosts) in found.problems["files"]
    checked = machine.run("--config", "/etc/dnscache.toml", "--check")
    assert checked.returncode == 0 and "see the warnings" in checked.stdout
    assert f"the service cannot read {hosts}" in checked.stderr and "Tor is mixed" in checked.stderr

    machine.write("/etc/systemd/system/dnscache.service.d/a.conf", f"[Service]\nBindReadOnlyPaths={hosts}\n")
    machine.path("/etc/more.hosts").chmod(0o600)
    checked = machine.run("--config", "/etc/dnscache.toml", "--check", "--events", "/var/log/events.jsonl")
    assert checked.stderr.count("may not write") == 1 and "write to /var/log/events.jsonl" in checked.stderr
    assert str(hosts) not in checked.stderr and "more.hosts is closed to it" in checked.stderr
