"""The checks that need only the settings, and the reading of the machine's files."""

import os

import pytest

from dnscache.cli.serve import make_parser
from dnscache.config import sources
from dnscache.doctor import configured, machine, rewriters
from dnscache.doctor.findings import problems_in
from dnscache.doctor.handover import decode_settings, encode_settings
from tests.support.daemon import Daemon
from tests.support.tools import ROOT

TOR, PROXY = "127.0.0.1:9053", "--proxy socks5://127.0.0.1:9050"


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (TOR, []),
        (f"{TOR} --config {ROOT}/dnscache.example.toml", []),
        (f"{TOR},127.0.0.1:9054 --circuits 3", []),
        (f"{TOR} --route lan=192.168.1.1", []),
        ("192.168.1.1,192.0.2.53 --dnssec", []),
        ("127.0.0.1:5353 --dnssec", []),
        (f"tls://dns.test {PROXY} --dnssec --route onion={TOR}", []),
        (f"tls://dns.test,{TOR} {PROXY}", []),
        (f"tls://dns.test,127.0.0.1:5300 {PROXY}", []),
        (f"{TOR},192.168.1.1", ["tor-mixed"]),
        (f"{TOR},127.0.0.1", ["tor-mixed"]),
        (f"{TOR},https://dns.test/secret-id", ["tor-mixed"]),
        (f"192.0.2.53 --route example.com={TOR},192.0.2.53", ["tor-mixed"]),
        (f"{TOR} --dnssec", ["settings"]),
        ("10.152.152.10:5300 --dnssec --tor-control 10.152.152.10:9051", ["settings"]),
        ("192.0.2.53 --dnssec --route .=192.0.2.54", ["root-route"]),
        (f"{TOR} --route .=192.0.2.54", ["root-route"]),
        ("127.0.0.1:9050", ["tor-port"]),
        (f"tcp://{TOR}", ["tor-port"]),
    ],
)
def test_what_the_settings_alone_show(arguments, expected):
    settings = sources.load(make_parser().parse_intermixed_args(["127.0.0.1", *arguments.split()]), {})
    report = configured.CHECKS.run(configured.Plan(settings))
    assert [name for name, texts in problems_in(report).items() if texts] == expected
    assert "secret-id" not in str(report)
    assert configured.CHECKS.run(configured.Plan(decode_settings(encode_settings(settings)))) == report


@pytest.mark.once
def test_the_start_warns_and_carries_on(namespace, tmp_path):
    mixed = f"{TOR},192.168.1.1"
    with Daemon(mixed, tmp_path / "db") as daemon:
        assert daemon.stats()["problems"]["tor-mixed"]
    assert "warning: Tor is mixed" in daemon.log[0]


@pytest.mark.parametrize(
    ("text", "servers", "search", "timeout"),
    [
        ("search .", ["127.0.0.1"], [], 5),
        ("#nameserver 192.0.2.1\nnameserver ::1#x\nnameserver bad\nsearch a. B", ["::1"], ["a", "b"], 5),
        ("search a b\ndomain c d\noptions timeout:2 ndots:1 timeout:15", ["127.0.0.1"], ["c"], 15),
        ("\ufeffnameserver\t192.0.2.1\r\ndomain c\r\nsearch a # b\r\n", ["192.0.2.1"], ["a"], 5),
    ],
)
def test_resolv_conf(text, servers, search, timeout, tmp_path, monkeypatch):
    monkeypatch.delenv("LOCALDOMAIN", raising=False)
    (tmp_path / "resolv.conf").write_text(text)
    found = machine.read_resolv_conf(str(tmp_path / "resolv.conf"))
    assert ([host for host, _ in found.servers], found.search, found.timeout) == (servers, search, timeout)


@pytest.mark.parametrize(
    ("text", "misread"),
    [
        (b"# search a # b\nnameserver\t::1 # caf\xe9\nsearch a b \noptions rotate # c", []),
        (b"search . # none\n", ["search . # none"]),
        (b"search a\n  search .\n", ["search ."]),
        (b"Search .\n", ["Search ."]),
        (b"nameserver ::1#x\n", ["nameserver ::1#x"]),
        (b"nameserver ::1\r\nsearch .\r\n", ["nameserver ::1", "search ."]),
        (b"\xef\xbb\xbfsearch .\nnameserver ::1\n", ["search ."]),
        ("search .\n".encode("utf-16"), ["search ."]),
    ],
)
def test_the_lines_that_glibc_does_not_read_as_they_look(text, misread, tmp_path):
    (tmp_path / "resolv.conf").write_bytes(text)
    assert machine.read_resolv_conf(str(tmp_path / "resolv.conf")).misread == misread


@pytest.mark.parametrize(("search", "expected"), [("invalid", True), (".", False), ("invalid .", False)])
def test_no_tld_query_needs_a_suffix(search, expected, tmp_path):
    (tmp_path / "resolv.conf").write_text(f"search {search}\noptions no-tld-query\n")
    assert machine.read_resolv_conf(str(tmp_path / "resolv.conf")).holds_back_bare_names == expected


def test_openresolv_counts_until_it_is_switched_off(tmp_path, monkeypatch):
    (program := tmp_path / "resolvconf").write_text('OPENRESOLV_VERSION="3.12.0"\n')
    monkeypatch.setattr(rewriters, "_RESOLVCONF", str(program))
    monkeypatch.setattr(rewriters, "_OPENRESOLV_CONF", str(settings := tmp_path / "conf"))
    monkeypatch.setattr(rewriters, "RESOLV_CONF", str(tmp_path / "resolv.conf"))
    assert "resolvconf=NO" in dict(rewriters.find_rewriters(()))["openresolv"]
    settings.write_text("resolvconf=NO\n")
    assert "openresolv" not in dict(rewriters.find_rewriters(()))


def test_a_pipe_in_place_of_a_file_does_not_hang(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert machine.read_name_services(str(tmp_path / "pipe")) == ["dns"]
