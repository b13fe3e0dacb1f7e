"""One machine installs, upgrades, removes and purges the package. Each test goes on from the one before."""

import subprocess

import pytest

from tests.package.machine import boot
from tests.support.tools import ROOT, need_tool

REMEMBERED = "198.51.100.7"
DAEMON_ID = "systemctl show --property=MainPID --value dnscache"
RESOLV_CONF_CHANGED_AT = "stat -c '%i %z' /etc/resolv.conf"
EVERY_EXTRA = """
db = "/var/lib/dnscache"
upstream = "https://127.0.0.1:9/dns-query"
proxy = "socks5://127.0.0.1:9"
dnssec = true
metrics = "127.0.0.1:9153"
shared-cache = "redis://127.0.0.1:9"
"""


@pytest.fixture(scope="module")
def machine(base, namespace):
    with boot(base) as booted:
        yield booted


def ask(machine, question):
    return machine.run(f"dig @127.0.0.1 +short +tries=3 +time=10 {question}")


def test_lintian_has_no_complaint():
    (package,) = ROOT.glob("dist/dnscache_*.deb")
    subprocess.run([need_tool("lintian"), "--allow-root", "--fail-on=error,warning", package], check=True)


def test_the_install_says_who_has_port_53(machine):
    machine.run("apt-get install dnsmasq")
    assert "port 53 is taken by dnsmasq" in machine.run("apt-get install /dist/dnscache_*.deb")
    machine.run("systemctl disable --now dnsmasq; systemctl start dnscache")
    assert "WARNING" not in machine.run("apt-get purge dnscache-proxy")


def test_the_install_starts_the_service_and_leaves_resolv_conf_alone(machine):
    machine.write("/etc/resolv.conf", "nameserver 127.0.0.1\n")
    before = machine.run(RESOLV_CONF_CHANGED_AT)
    assert "WARNING" not in machine.run("apt-get install /dist/dnscache_*.deb")
    assert machine.run(RESOLV_CONF_CHANGED_AT) == before
    machine.run("systemctl is-enabled dnscache; systemctl is-active dnscache")
    stats = [line.split() for line in machine.run("dnscache stats").splitlines()]
    assert ["hit", "loop", "compiled"] in stats
    assert ["build", "mypyc"] in stats
    # At this width man saves no copy, which the purge would leave behind.
    assert "--min-ttl" in machine.run("MANWIDTH=100 man dnscache")
    machine.run("cd /usr/share; test -s bash-completion/*/dnscache; test -s zsh/*/_dnscache")


def test_the_service_waits_for_neither_tor_nor_the_network(machine):
    after = machine.run("systemctl show --property=After --value dnscache").split()
    assert [unit for unit in after if unit.startswith(("tor", "network"))] == []


def test_commands_need_no_arguments(machine):
    # A second dnscache that answers from a hosts file stands in for Tor.
    machine.write("/root/hosts", f"{REMEMBERED} remembered.example.com flushed.example.com\n")
    stand_in = "dnscache 127.0.0.1:9053 127.0.0.1:9 /root/db --hosts /root/hosts"
    machine.run(f"systemd-run --unit=upstream --service-type=notify {stand_in}")
    for name in ("remembered", "flushed"):
        assert machine.run(f"dnscache query --short {name}.example.com") == REMEMBERED
    machine.run("systemctl stop upstream; dnscache flush flushed.example.com")
    machine.run("dnscache export /root/cache.json.gz; systemctl stop dnscache.socket dnscache")
    cached = machine.run("dnscache show")
    assert ("remembered" in cached, "flushed" in cached) == (True, False)
    assert "sudo" in machine.attempt("setpriv --reuid=nobody dnscache stats").stdout


def test_every_extra_loads_inside_the_confined_service(machine):
    shipped = machine.run("cat /etc/dnscache.toml")
    machine.write("/etc/dnscache.toml", EVERY_EXTRA)
    machine.run("systemctl restart dnscache")
    fetch = "import urllib.request as u; print(u.urlopen('http://127.0.0.1:9153/metrics').read())"
    assert "dnscache_" in machine.run("python3", fetch)
    for text in ('db = "/var/lib/dnscache"\nupstream = "quic://127.0.0.1:9"', shipped):
        machine.write("/etc/dnscache.toml", f"{text}\n")
        machine.run("systemctl restart dnscache")


def test_a_reload_says_that_new_settings_need_a_restart(machine):
    machine.run("echo 'max-entries = 4321' >>/etc/dnscache.toml; systemctl reload dnscache")
    machine.wait_until("systemctl status --full dnscache | grep 'has changed (max-entries).*restart'")


def test_an_upgrade_keeps_the_cache_and_the_settings(machine):
    old_daemon = machine.run(DAEMON_ID)
    machine.run("""
        dpkg-deb --raw-extract /dist/dnscache_*.deb /root/next
        sed -i 's/^Version: .*/&+next/' /root/next/DEBIAN/control
        dpkg-deb -Znone --build /root/next /root/next.deb
    """)
    assert "WARNING" not in machine.run("apt-get install /root/next.deb")
    assert ask(machine, "remembered.example.com") == ask(machine, "+tcp remembered.example.com") == REMEMBERED
    assert machine.run(DAEMON_ID) != old_daemon
    assert "4,321" in machine.run("dnscache stats")


def test_removing_warns_and_keeps_them_too(machine):
    before = machine.run(RESOLV_CONF_CHANGED_AT)
    assert "/etc/resolv.conf still points at 127.0.0.1" in machine.run("apt-get remove dnscache-proxy")
    assert (machine.run(DAEMON_ID), machine.run(RESOLV_CONF_CHANGED_AT)) == ("0", before)
    assert not machine.succeeds("systemctl is-active dnscache.socket || test -e /usr/lib/dnscache")
    machine.run("apt-get install /root/next.deb")
    assert ask(machine, "remembered.example.com") == REMEMBERED
    assert "4,321" in machine.run("dnscache stats")


def test_a_purge_removes_the_history(machine):
    machine.run("grep -rq remembered /var/lib/private; apt-get purge dnscache-proxy")
    assert machine.attempt("grep -rl remembered.example /etc /var").stdout == ""
    assert machine.run("find /etc /usr /var -name '*dnscache*'") == ""
