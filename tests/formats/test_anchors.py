import pytest

from dnscache.dnssec import generate_key, make_ds
from dnscache.dnssec.anchors import load_anchors
from dnscache.errors import UserError
from tests.support.tools import missing_package

KEY = generate_key("example.", ksk=True)
DS = make_ds(KEY.to_rrset())[0]


def test_built_in_anchors_are_the_root_keys_that_debian_ships():
    try:
        published = load_anchors("/usr/share/dns/root.key")
    except UserError:
        missing_package("dns-root-data")
    assert set(published[b"\0"]) <= set(load_anchors(None)[b"\0"])


def test_built_in_anchors():
    assert {zone: [ds.key_tag for ds in anchor] for zone, anchor in load_anchors(None).items()} == {
        b"\0": [20326, 38696]
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        f"example. IN DS {DS}",
        f"; für später\r\n\r\n  EXAMPLE in 1h ds (\r\n {DS} ) ; note\r\n",
        f"$origin example.\n$TTL 1d\n@ DNSKEY {KEY.dnskey}\n\tDS 1 200 2 {'00' * 32}\n",
        "$INCLUDE other example.\n",
    ],
    ids=["plain", "pasted", "directives", "included"],
)
def test_ways_to_write_an_anchor(text, encoding, tmp_path):
    (tmp_path / "other").write_text(f"@ DS {DS}")
    (tmp_path / "anchor").write_bytes(text.encode(encoding))
    assert load_anchors(str(tmp_path / "anchor")) == {b"\7example\0": [DS]}


BAD_FILES = [
    ("; nothing", "anchor holds no trust anchor"),
    ("\n. DS 1 8 2 abcd\n", "anchor:2: bad DS data"),
    (f". DS (\n{DS})\n. A 192.0.2.1", "anchor:3: a trust anchor is a DS or DNSKEY record, not A"),
    (f". DS ({DS}", "anchor:1: .*never closed"),
    (f". DS 1 200 2 {'00' * 32}", "anchor:1: no anchor for . is usable"),
    (f". DNSKEY {KEY.dnskey.replace(flags=385)}", "anchor:1: no anchor for . is usable"),
    ("trust-anchors {", "anchor:1: .*seems to be BIND's bind.keys"),
    ("example.", "anchor:1: the record has no type"),
    (f". CH DS {DS}", "anchor:1: the class is CH"),
    ("$INCLUDE anchor", "anchor:1: .*includes itself"),
    ("$INCLUDE absent", "cannot read .*absent"),
    ('<?xml version="1.0"?>', "anchor:1: .*seems to be a web page or XML"),
]


@pytest.mark.parametrize(("text", "complaint"), BAD_FILES, ids=[complaint for _, complaint in BAD_FILES])
def test_bad_file(text, complaint, tmp_path):
    (tmp_path / "anchor").write_text(text)
    with pytest.raises(UserError, match=complaint):
        load_anchors(str(tmp_path / "anchor"))


def test_a_digest_of_the_wrong_length(tmp_path):
    (tmp_path / "anchor").write_text("example. DS 1 8 2 ABCD")
    with pytest.raises(UserError, match="anchor:1: bad DS data: digest length"):
        load_anchors(str(tmp_path / "anchor"))
