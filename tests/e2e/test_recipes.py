"""The settings in docs/recipes.md, tried with the C library's resolver in a network of their own."""

import contextlib
import json
import re
import tomllib

import pytest

from tests.support.daemon import Daemon, run
from tests.support.tools import ROOT, need_tool
from tests.support.upstream import FakeUpstream, address, in_thread, says, silence

pytestmark = [pytest.mark.once, pytest.mark.usefixtures("namespace")]

PAGE = (ROOT / "docs/recipes.md").read_text()
BY_ROUTER, BY_HOSTS, PORTAL, IPV4_ONLY = re.findall(r"(?s)```toml\n(.*?)```", PAGE)
RESOLV_CONF = re.search(r"(?s)<<END\n(nameserver.*?)END", (ROOT / "docs/install.md").read_text())[1]
ROUTER, PRINTER, SITE = "192.168.1.1", "192.168.1.20", "198.51.100.1"


def knows(name, ip):
    """A server that has an IPv4 address for one name, and denies all other names."""

    def behave(asked):
        if asked.name != name:
            return says(rcode="NXDOMAIN")(asked)
        return (address(ip) if asked.message.question[0].rdtype == 1 else says())(asked)

    return behave


def names(server):
    return {asked.name for asked in server.asked}


@pytest.fixture
def router():
    run("address", "replace", ROUTER, "dev", "lo", command=[need_tool("ip")])
    with in_thread(FakeUpstream(knows("printer.lan", PRINTER), ROUTER, port=53)) as running:
        yield running


@pytest.fixture
def follow(upstream, db, tmp_path):
    """Run the daemon with a recipe added to the example configuration."""

    @contextlib.contextmanager
    def start(recipe):
        settings = tomllib.loads((ROOT / "dnscache.example.toml").read_text())
        for key, values in tomllib.loads(recipe.replace("/etc/", f"{tmp_path}/")).items():
            settings[key] = settings.get(key, []) + values
        config = tmp_path / "dnscache.toml"
        config.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items()))
        with Daemon(upstream, db, "--config", config, listen="127.0.0.1:53"):
            yield

    upstream.behaviour = knows("example.com", SITE)
    return start


@pytest.fixture
def look_up(tmp_path):
    """The addresses that the C library finds, with the resolv.conf of install.md mounted for it alone."""
    (tmp_path / "resolv.conf").write_text(RESOLV_CONF)
    script = 'mount --bind resolv.conf /etc/resolv.conf && exec getent -s dns hosts "$0"'
    command = [need_tool("unshare"), "--mount", "sh", "-c", script]

    def addresses(name):
        result = run(name, command=command, cwd=tmp_path, check=False)
        assert result.stderr == ""
        return {line.split()[0] for line in result.stdout.splitlines()}

    return addresses


def test_a_portal_sees_only_its_own_names_and_its_answers_are_not_kept(follow, look_up, upstream, router, db):
    with follow(""):
        assert look_up("example.com") == {SITE}
    upstream.behaviour, router.behaviour = silence, address(ROUTER)
    with follow(PORTAL):
        assert look_up("neverssl.com") == look_up("login.portal.example") == {ROUTER}
        assert look_up("example.com") == {SITE}
    assert names(router) == {"neverssl.com", "login.portal.example"}
    cached = run("show", db).stdout
    assert (SITE in cached, ROUTER in cached) == (True, False)


def test_an_ipv4_only_gateway_never_waits_for_aaaa(follow, look_up, upstream):
    with follow(IPV4_ONLY):
        assert look_up("example.com") == {SITE}
    assert {asked.message.question[0].rdtype.name for asked in upstream.asked} == {"A"}


def test_the_router_answers_for_local_names_and_sees_no_others(follow, look_up, upstream, router):
    with follow(BY_ROUTER):
        assert look_up("printer.lan") == {PRINTER}
        assert look_up("exmaple.com") == look_up("scanner") == set()
    assert (names(upstream), names(router)) == ({"exmaple.com"}, {"printer.lan"})


def test_short_names_come_from_a_hosts_file(follow, look_up, upstream, router, tmp_path):
    (tmp_path / "dnscache.hosts").write_text(f"{PRINTER} printer.lan\n")
    (tmp_path / "resolv.conf").write_text(RESOLV_CONF.replace("search .", "search lan"))
    with follow(BY_HOSTS):
        assert look_up("printer") == {PRINTER}
        assert look_up("exmaple.com") == look_up("scanner") == set()
    assert (names(upstream), names(router)) == ({"exmaple.com"}, set())
