"""Follow docs/install.md between a router and a private Tor network, then break it and ask the doctor.

The tests' own network namespace, which has no way out, holds the router, the relays and the exits' resolver.
"""

import json
import os
import re
from typing import NamedTuple

import pytest

from tests.package import router as lan
from tests.package.faults import ANYWHERE, OWN_FAULTS
from tests.package.machine import boot
from tests.support.daemon import run
from tests.support.private_tor import private_tor
from tests.support.tools import ROOT, need_tool
from tests.support.upstream import FakeUpstream, address, in_thread, says

RELAYS, SITE = "203.0.113.1", "198.51.100.7"
PAGE = (ROOT / "docs/install.md").read_text()
LOCAL_NAMES = ("printer", "printer.lan", "nas.local", "wpad", "box.home.arpa")


class Setup(NamedTuple):
    """One way for a machine to get its address and its DNS server."""

    packages: str
    connect: str
    renew: str
    sections: tuple  # Those of the page's step 3 that apply.


NETWORKD = r"""
    cd /etc/systemd/network
    printf '[Match]\nName=eth0\n[Network]\nDHCP=ipv4\n[DHCP]\nUseDomains=yes\n' >lan.network
    systemctl enable --now systemd-networkd
"""
SETUPS = {
    "dhclient": Setup("isc-dhcp-client", "dhclient eth0", "dhclient -r eth0; dhclient eth0", ("dhclient",)),
    "resolved": Setup(
        "systemd-resolved libnss-resolve",
        NETWORKD,
        "systemctl restart systemd-networkd",
        ("systemd-resolved",),
    ),
    "NetworkManager": Setup(
        "network-manager",
        "nmcli connection add type ethernet ifname eth0 con-name lan; nmcli connection up lan",
        "systemctl restart NetworkManager; nm-online -s; nmcli connection up lan",
        ("NetworkManager",),
    ),
    # A container has no udev to wait for.
    "dhcpcd": Setup(
        "dhcpcd-base",
        r"printf 'nodev\nnoarp\nnodelay\n' >>/etc/dhcpcd.conf; dhcpcd",
        "ip address flush eth0 scope global; dhcpcd --rebind",
        ("dhcpcd",),
    ),
}


def commands_under(heading):
    """The last block of commands in that section of the page."""
    section = re.search(rf"(?ms)^#+ {re.escape(heading)}\n(.*?)(?=^#|\Z)", PAGE)[1]
    return re.findall(r"(?s)```sh\n(.*?)```", section)[-1]


def new_name(label):
    """A name that no cache on the way has seen."""
    return f"{label}-{os.urandom(4).hex()}.example.com"


def public_dns(asked):
    if not asked.name.lower().endswith("example.com") or asked.name.lower().startswith("mistyped"):
        return says(rcode="NXDOMAIN")(asked)
    return (address(SITE) if asked.message.question[0].rdtype == 1 else says())(asked)


@pytest.fixture(scope="module")
def exits(base, namespace):
    """The resolver that Tor's exits ask."""
    with in_thread(FakeUpstream(public_dns, port=53)) as resolver:
        yield resolver


@pytest.fixture(scope="module")
def tor(exits):
    run("address", "add", RELAYS, "dev", "lo", command=[need_tool("ip")])
    with private_tor(host=RELAYS) as network:
        yield network


class Laptop:
    """A machine, and what the others have seen of its lookups."""

    def __init__(self, setup_name, machine, router, exits):
        self.setup_name, self.setup = setup_name, SETUPS[setup_name]
        self.machine, self.router, self._exits = machine, router, exits

    def look_up(self, *names, options=""):
        """The addresses that programs get, as ping and as getent ask. The printer's name is asked too."""
        each = (f"getent {kind} {name} &" for name in names for kind in ("ahosts", "hosts"))
        reverse = f"getent hosts {lan.PRINTER} >/dev/null &"
        script = f"export RES_OPTIONS='{options}'; {' '.join(each)} {reverse} wait"
        return {line.split()[0] for line in self.machine.run(script).splitlines()}

    def seen_by_exits(self):
        return {asked.name.lower() for asked in self._exits.asked}

    def forget_what_was_seen(self):
        self._exits.asked.clear()
        self.router.names.clear()

    def wait_for_tor(self):
        self.machine.wait_until(f"dig @127.0.0.1 -p 9053 +time=2 +tries=1 {new_name('ready')} | grep {SITE}")

    def problems(self):
        """What the doctor finds, by the name of the check."""
        result = self.machine.attempt("dnscache doctor --json")
        found = {}
        for each in json.loads(result.stdout)["checks"]:
            if each["status"] == "problem":
                found[each["check"]] = found.get(each["check"], "") + f"{each['text']}; {each['cure']}\n"
        assert result.returncode == bool(found)
        return found


@pytest.fixture(scope="module", params=SETUPS)
def laptop(request, base, tor, exits, tmp_path_factory):
    with boot(base) as machine, lan.router(tmp_path_factory.mktemp("router")) as router:
        laptop = Laptop(request.param, machine, router, exits)
        machine.run(f"apt-get install {laptop.setup.packages}\n{laptop.setup.connect}")
        machine.wait_until(f"getent hosts printer | grep {lan.PRINTER}")
        assert laptop.look_up(name := new_name("before")) == {lan.ANY_SITE}
        assert name in router.names

        machine.run("cat >>/etc/tor/torrc", tor.torrc)
        steps = ("1. Install the package", "2. Open Tor's DNSPort", "Following Tor's new identities")
        for heading in (*steps, *laptop.setup.sections, "resolv.conf"):
            machine.run(commands_under(heading))
        laptop.wait_for_tor()
        machine.run("mkdir /root/sound; cp -a /etc/{dnscache.toml,resolv.conf,tor/torrc} /root/sound")
        yield laptop


def assert_nothing_leaks(laptop):
    laptop.forget_what_was_seen()
    site, mistyped = new_name("site"), new_name("mistyped")
    assert laptop.look_up(site) == {SITE}
    assert laptop.look_up(mistyped, *LOCAL_NAMES) == set()
    assert laptop.router.names == set()
    # Tor may still be retrying an earlier test's name, which was a public one too.
    assert {site, mistyped} <= laptop.seen_by_exits()
    assert [name for name in laptop.seen_by_exits() if not name.endswith("example.com")] == []
    laptop.machine.run(commands_under("4. Verify"))
    assert laptop.router.names == set()


def test_nothing_leaks(laptop):
    assert_nothing_leaks(laptop)


def test_nothing_leaks_after_a_new_lease(laptop):
    laptop.machine.run(laptop.setup.renew)
    laptop.machine.wait_until("ip route | grep default")
    laptop.machine.run("diff /etc/resolv.conf /root/sound; systemctl restart tor")
    laptop.wait_for_tor()
    assert_nothing_leaks(laptop)


@pytest.mark.parametrize(
    ("trouble", "end"),
    [
        ("systemctl stop tor tor@default", "systemctl start tor"),
        (f"ip route add blackhole {RELAYS}", f"ip route del blackhole {RELAYS}; systemctl restart tor"),
    ],
    ids=["stopped", "cut-off"],
)
def test_nothing_leaks_while_tor_is_down(laptop, trouble, end):
    assert laptop.look_up(known := new_name("known")) == {SITE}
    laptop.forget_what_was_seen()
    laptop.machine.run(trouble)
    try:
        assert laptop.look_up(known) == {SITE}
        # Programs try their other ways once they give up, so make them give up soon.
        assert laptop.look_up(new_name("secret"), *LOCAL_NAMES, options="timeout:1") == set()
        problems = laptop.problems()
        assert laptop.router.names == set()
    finally:
        laptop.machine.run(end)
        laptop.wait_for_tor()
    # A stopped Tor has no control socket either.
    assert set(problems) - {"newnym"} == {"upstream"}, problems
    assert "Tor" in problems["upstream"]


def assert_doctor_names(laptop, fault):
    laptop.forget_what_was_seen()
    try:
        laptop.machine.run(fault.cause)
        if fault.leaks:
            laptop.look_up(name := new_name("mistyped"))
            assert [seen for seen in laptop.router.names if seen.startswith(name)]
        problems = laptop.problems()
    finally:
        laptop.machine.run(fault.undo)
    assert re.search(fault.words, problems.get(fault.check, "")), problems


@pytest.mark.parametrize("fault", ANYWHERE)
def test_the_doctor_names_the_fault(laptop, fault):
    assert_doctor_names(laptop, ANYWHERE[fault])


def test_the_doctor_names_a_half_done_recipe(laptop):
    for fault in OWN_FAULTS[laptop.setup_name]:
        assert_doctor_names(laptop, fault)


def test_all_is_well_once_the_faults_are_undone(laptop):
    laptop.wait_for_tor()
    assert_nothing_leaks(laptop)
