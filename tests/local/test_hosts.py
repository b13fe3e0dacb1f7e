import gzip
import ipaddress

import pytest

from dnscache.errors import UserError
from dnscache.formats.records import data_to_text
from dnscache.local.files import load_local_data
from dnscache.wire.codes import AAAA, IN, PTR, A
from dnscache.wire.message import Question
from dnscache.wire.names import from_text


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "hosts").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_local_data([str(tmp_path / "hosts")], [])

    return load


def values(local, name, kind=A):
    answer = local.answer(Question(from_text(name), kind, IN))
    return answer and [data_to_text(kind, record.data) for record in answer.answers]


def pointers(local, address):
    return values(local, ipaddress.ip_address(address).reverse_pointer, PTR)


def test_names_and_aliases_collect_their_addresses(load):
    local = load("192.0.2.1 NAS.lan nas#note\n\n  192.0.2.2\tnas.lan.\n2001:db8::1 nas\n192.0.2.1 nas")
    assert values(local, "nas.lan") == ["192.0.2.1", "192.0.2.2"]
    assert (values(local, "nas"), values(local, "nas", AAAA)) == (["192.0.2.1"], ["2001:db8::1"])
    assert (values(local, "nas.lan", AAAA), values(local, "lan")) == ([], None)


def test_the_first_name_of_an_address_is_its_pointer(load):
    local = load("192.0.2.100 *.w one two\n2001:db8::a1 six\n192.0.2.100 three\n")
    assert (pointers(local, "192.0.2.100"), pointers(local, "2001:db8::a1")) == (["one."], ["six."])
    assert values(local, "any.w") == ["192.0.2.100"]


def test_a_block_list(load):
    local = load(
        "127.0.0.1 localhost\n255.255.255.255 broadcasthost\nfe80::1%lo0 localhost\nff00::0 ip6-localnet\n"
        "0.0.0.0 0.0.0.0\n0.0.0.0 ad_1.test\n:: ad_1.test\n127.0.0.1 ad2.test\n"
    )
    assert (values(local, "ad_1.test"), values(local, "localhost", AAAA)) == (["0.0.0.0"], ["fe80::1"])
    assert [pointers(local, address) for address in ("0.0.0.0", "::", "127.0.0.1")] == [
        None,
        None,
        ["localhost."],
    ]


TEXT = "# Büro\n192.0.2.1 Bücher.lan\n192.0.2.2 b\n"


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be")),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", "\n\ufeff")),
        TEXT.replace(" ", "\xa0"),
        TEXT + "\x1a",
        gzip.compress(TEXT.encode("utf-16")),
        "# Büro \x85 x\n".encode("latin-1") + TEXT.encode(),
    ],
)
def test_files_as_editors_save_them(load, content):
    local = load(content)
    assert (values(local, "xn--bcher-kva.lan"), values(local, "b")) == (["192.0.2.1"], ["192.0.2.2"])


NAMES = ("ads.test", "a.ads.test", "ok.ads.test", "b.ok.ads.test", "other.test")


@pytest.mark.parametrize(
    ("text", "blocked"),
    [
        ("# Title\nADS.test # note", "ads.test"),
        ("*.ads.test", "ads.test a.ads.test ok.ads.test b.ok.ads.test"),
        ("+.ok.ads.test", "ok.ads.test b.ok.ads.test"),
        ("||ok.ads.test", "ok.ads.test b.ok.ads.test"),
        (".ok.ads.test", "ok.ads.test b.ok.ads.test"),
        ("[Adblock Plus 2.0]\n! Title\n||ok.ads.test^", "ok.ads.test b.ok.ads.test"),
        ("||ads.test^\n@@||ok.ads.test^", "ads.test a.ads.test"),
        ("@@|ok.ads.test^|\n||ads.test^", "ads.test a.ads.test b.ok.ads.test"),
        ("||a.ads.test^\n||ok.ads.test^$important\n@@||ads.test^", "ok.ads.test b.ok.ads.test"),
        ("||ads.test^$important\n@@||ads.test^$important", ""),
        ("0.0.0.0 *.ads.test other.test\n@@||ok.ads.test^\n@@||other.test^", "a.ads.test"),
    ],
)
def test_block_lists_as_they_are_published(load, caplog, text, blocked):
    local = load(text)
    assert {name: values(local, name) for name in NAMES} == {
        name: ["0.0.0.0"] if name in blocked.split() else None for name in NAMES
    }
    assert all(values(local, name, AAAA) == [] for name in blocked.split()) and not caplog.messages


def test_no_rule_overrides_a_real_address(load):
    local = load("||a.test^\n@@||b.test^\n192.0.2.1 a.test b.test")
    assert values(local, "a.test") == values(local, "b.test") == ["192.0.2.1"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"192.0.2.010 a", "not an IP address"),
        (b"192.0.2.1 # a", "'192.0.2.1' has no name"),
        (b"localhost", "has no address before it"),
        (b".click.", "not a full domain name"),
        (b"||ads", "not a full domain name"),
        (b"||ads.co.", "not a rule for a whole name"),
        (b"*", "holds '*'"),
        (rb"ads\.test", "a regular expression"),
        (b"*.", "a label is empty"),
        (b"0.0.0.0 a, b", "holds ','"),
        (b"0.0.0.0 ad*.test", "holds '*'"),
        (b"0.0.0.0 http://a", "holds ':'"),
        (b"0.0.0.0 a..b", "a label is empty"),
        (b"0.0.0.0 b\xfcro", "undecodable"),
        (b"0.0.0.0 " + b"a" * 3000, "aaa...' is not a domain name"),
        (b"site.test##.banner", "a rule for browsers"),
        (b"site.test#@#.banner", "a rule for browsers"),
        (b"||site.test^$third-party", "not a rule for a whole name"),
        (b"||site.test/ads^", "holds '/'"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_line_is_a_warning_and_the_rest_is_served(load, caplog, line, cause):
    local = load(b"one.test\r\n\r\n" + line + b"\ntwo.test")
    (warning,) = caplog.messages
    assert "hosts:3: " in warning and cause in warning and len(warning) < 400
    assert len(local) == 2 and values(local, "two.test") == ["0.0.0.0"]


def test_a_few_warnings_and_then_a_count(load, caplog):
    load("a.test\n" + "a..b\n" * 100)
    assert len(caplog.messages) == 6 and caplog.messages[-1].endswith("and 95 more bad lines")


@pytest.mark.parametrize(
    ("content", "format_"),
    [
        ("<!DOCTYPE html>\n<title>\nlists.example\n</title>", "a web page"),
        ("server=192.0.2.1", "a dnsmasq configuration"),
        ("server:\n  port: 53", "an Unbound configuration"),
        ("$TTL 1h\nnas A 192.0.2.1\nlocalhost A 127.0.0.1\n*.dev A 127.0.0.1", "a zone file"),
        ("https://ads.test/a", "a list of URLs"),
        ("192.0.2.1\n198.51.100.0/24", "a list of IP addresses"),
        ('["ads.test"]', "JSON"),
        ("1,ads.test", "a table"),
        ("[Adblock Plus]\nsite.test##.ad", "an Adblock list for browsers"),
        (b"PK\3\4\0\0", "an archive"),
    ],
)
def test_a_file_with_nothing_usable_is_called_what_it_seems(load, content, format_):
    with pytest.raises(UserError, match=rf"hosts:\d: .*nothing usable, and it seems to be {format_}"):
        load(content)
