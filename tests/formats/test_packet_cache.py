import gzip
import json
from base64 import b64decode

import dns.message
import pytest

from dnscache.errors import UserError
from dnscache.formats import spool
from dnscache.text import files as textfile
from dnscache.wire.codes import MX
from dnscache.wire.message import Question
from tests.support.importing import Imported
from tests.support.packet_caches import DATA, document, recursor
from tests.support.upstream import SOA
from tests.support.world import EPOCH

IP, OTHER_IP = "198.51.100.1", "198.51.100.2"
INDEX = json.loads((DATA / "index.json").read_text())["files"]
ESCAPES = (DATA / "escapes.json").read_text()


def cases(is_accepted):
    return pytest.mark.parametrize(
        "case", [c for c in INDEX if c["lenient"] == is_accepted], ids=lambda c: c["file"]
    )


@cases(is_accepted=True)
def test_an_accepted_file_gives_what_the_index_says(case):
    data = (DATA / case["file"]).read_bytes()
    imported = Imported(data)
    assert len(imported.warnings) == case["warnings"]
    if "learn" in case:
        expected = {
            f"{row['name']} {row['type']}": (
                row.get("addresses", []),
                row["ttl"],
                row.get("result") == "NXDOMAIN",
            )
            for row in case["learn"] + case["negative"]
        }
        answers = imported.answers()
        assert {key: (answers[key], e.ttl, e.nxdomain) for key, e in imported.entries().items()} == expected
    if case["strict"]:
        Imported().add(data, strict=True)
    else:
        with pytest.raises(UserError):
            Imported().add(data, strict=True)


@cases(is_accepted=False)
def test_a_refused_file_names_its_fault(case):
    imported = Imported()
    with pytest.raises(UserError, match=case["error"]):
        imported.add((DATA / case["file"]).read_bytes())
    assert list(imported.store.items()) == []


@cases(is_accepted=True)
def test_an_export_is_strictly_valid_stable_and_loses_nothing(case):
    data = (DATA / case["file"]).read_bytes()
    imported, again = Imported(data), Imported()
    exported = imported.export()
    again.add(exported, strict=True)
    assert set(imported.add(data)) <= {"skipped"}
    assert again.export() == imported.export() == exported
    original = json.loads(gzip.decompress(data) if case["file"].endswith(".gz") else data)
    written = json.loads(exported)
    assert written["version"] == original["version"]
    for entry in original.get("entries", []):
        entry.pop("extra", None)
        if entry["kind"] in ("nameserver", "asn", "axfr") or entry.get("qtype") == "MX":
            assert entry in written["entries"]


@pytest.mark.parametrize("name", ["empty.json", "no-message.json"])
def test_an_export_has_gonemasters_own_bytes(name):
    assert Imported((DATA / name).read_bytes()).export() == (DATA / name).read_bytes()


def test_an_export_is_laid_out_and_hashed_as_the_format_says():
    exported = Imported((DATA / "three-kinds.json").read_bytes()).export().decode()
    written = json.loads(exported)
    assert exported == json.dumps(written, indent=2) + "\n"
    assert written["checksum"] == json.loads(document(*written["entries"]))["checksum"]
    message = dns.message.from_wire(b64decode(written["entries"][0]["message"]))
    assert message.answer[0].to_text() == "example.com. 300 IN A 192.0.2.10\nexample.com. 300 IN A 192.0.2.11"


def reversed_keys(pairs):
    return {key.upper(): value for key, value in reversed(pairs)}


@pytest.mark.parametrize(
    "data",
    [
        ESCAPES.encode("utf-8-sig"),
        ESCAPES.replace("\n", "\r\n").encode("utf-16"),
        ESCAPES.encode("utf-16-be"),
        gzip.compress(ESCAPES.encode("utf-16")),
        json.dumps(json.loads(ESCAPES), indent="\t").encode(),
        json.dumps(json.loads(ESCAPES, object_pairs_hook=reversed_keys)).encode(),
    ],
    ids=["BOM", "PowerShell", "UTF-16 with no mark", "gzip", "tabs", "reordered, upper case"],
)
@pytest.mark.parametrize("chunk", [5, 1 << 18])
def test_files_as_people_have_them(monkeypatch, data, chunk):
    expected = Imported(ESCAPES).export()
    monkeypatch.setattr(textfile, "_CHUNK", chunk)
    imported = Imported()
    imported.add(data, strict=True)
    assert imported.export() == expected


HEAD = '{"format": "gonemaster.packet-cache", "version": 2, '


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "it is empty"),
        ("[]", "it starts with '\\['"),
        ("{}", "unsupported format"),
        (ESCAPES[:-30], r"line \d+: not valid JSON, or cut short"),
        (ESCAPES * 2, "something follows"),
        (HEAD + '"entries": ' + "[" * 100_000, "nested too deeply"),
        (HEAD + '"x": ' + "1" * 10_000 + "}", "far too long"),
        (HEAD + '"entries": {}}', "field 'entries': it must be an array"),
        (HEAD + '"entries": [], "Entries": []}', "there twice"),
        (HEAD + '"entries": [1]}', "entry 0: it must be an object"),
        (HEAD + '"entries": [{"kind": "asn", "asns": [1.5]}]}', "entry 0: field 'asns': it must hold whole"),
        (HEAD + '"entries": [{"kind": "recursor", "name": 5}]}', "field 'name': it must be a string"),
        (HEAD + '"entries": [{"kind": "axfr", "address": "::1", "name": "a"}]}', "exactly one of rrs"),
        (
            HEAD + '"entries": [{"kind": "asn", "ip": "::1", "prefix": "::1", "code": "AS_FOUND"}]}',
            "invalid prefix",
        ),
        (document(recursor("a.test") | {"nameservers": [{"name": "ns"}]}), "checksum mismatch"),
        ((HEAD + '\n"x": "caf\xe9"}').encode("latin-1"), "line 2: this is not UTF-8"),
        (gzip.compress(ESCAPES.encode())[:-9], "gzip data is damaged"),
        (gzip.compress(b" " * 3_000_000, mtime=0), "larger than 1,000,000 bytes unpacked"),
    ],
    ids=range(18),
)
def test_bad_files(data, message):
    with pytest.raises(UserError, match=f"^file: .*{message}"):
        Imported().add(data, max_size=1_000_000)


def test_the_daemons_rules_decide_what_is_learned():
    imported = Imported(
        document(
            recursor(
                "a.test", IP, additional=[f"glue.test. 60 IN A {IP}"], lines=[f"other.test. 60 IN A {IP}"]
            ),
            recursor("referral.test", authority=["test. 60 IN NS ns.test."]),
            recursor("failed.test", rcode="SERVFAIL"),
            recursor("b.test", IP) | {"name": "liar.test"},
            recursor("secret.onion", IP),
            recursor("secret.onion", kind="TXT"),
            recursor("mapped.test", "127.192.0.1"),
        )
    )
    assert imported.answers() == {"a.test A": [IP]}
    assert imported.outcomes == {"learned": 1, "kept": 3, "skipped": 3}
    assert b"onion" not in imported.export()


@pytest.mark.parametrize(("is_fresh", "seconds_left"), [(False, 0), (True, 9999)])
def test_imports_are_just_expired_whatever_min_ttl_says(is_fresh, seconds_left):
    imported = Imported(min_ttl=9999)
    imported.add(document(recursor("a.test", IP)), is_fresh=is_fresh)
    entry = imported.entries()["a.test A"]
    assert imported.cache.policy.expiry(Question(b"\1a\4test\0", 1, 1), entry, EPOCH) == EPOCH + seconds_left


@pytest.mark.parametrize(
    ("old", "new", "overwrite", "expected"),
    [
        ([IP], [OTHER_IP], False, [IP]),
        ([IP], [OTHER_IP], True, [OTHER_IP]),
        ([], [IP], False, [IP]),
        ([IP], [], True, [IP]),
    ],
)
def test_what_wins(old, new, overwrite, expected):
    imported = Imported(document(recursor("a.test", *old, authority=[SOA])))
    imported.add(document(recursor("a.test", *new, authority=[SOA])), overwrite)
    assert imported.answers() == {"a.test A": expected}


def test_other_types_are_learned_if_the_daemon_caches_them_and_then_travel():
    text = document(recursor("a.test", "1 m.test.", kind="MX"))
    assert Imported(text).outcomes == {"kept": 1}
    exported = Imported(text, cache_types=(MX,)).export()
    assert Imported(exported).answers() == {"a.test MX": ["1 m.test."]}


@pytest.mark.parametrize(("overwrite", "winner"), [(False, 0), (True, 6)])
def test_entries_for_one_name_keep_their_order_however_far_apart(monkeypatch, overwrite, winner):
    monkeypatch.setattr(spool, "RUN", 5)
    entries = [recursor(f"{name}.test", f"198.51.100.{9 - turn}") for turn in range(7) for name in "cab"]
    imported = Imported()
    imported.add(document(*entries), overwrite)
    assert imported.answers() == {f"{name}.test A": [f"198.51.100.{9 - winner}"] for name in "abc"}
