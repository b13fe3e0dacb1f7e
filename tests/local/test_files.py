import subprocess
import sys

import pytest

from dnscache.errors import UserError
from dnscache.local.files import load_local_data
from dnscache.wire.codes import IN, NOERROR, NXDOMAIN, PTR, A
from dnscache.wire.message import Question
from dnscache.wire.names import from_text


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return str(tmp_path / name)

    return write


def test_all_files_make_one_set_of_data(write):
    hosts = [write("one", "192.0.2.1 nas.room.lan"), write("two", "192.0.2.2 nas.room.lan")]
    zone = write("zone", "lan. SOA ns me 1 1 1 1 1\nwww CNAME nas.room\n1.2.0.192.in-addr.arpa. PTR mine.")
    local = load_local_data(hosts, [zone])

    def ask(name, kind=A):
        return local.answer(Question(from_text(name), kind, IN))

    assert [record.data[-1] for record in ask("www.lan").answers[1:]] == [1, 2]
    assert (ask("room.lan").rcode, ask("hall.lan").rcode) == (NOERROR, NXDOMAIN)
    assert [record.data for record in ask("1.2.0.192.in-addr.arpa", PTR).answers] == [from_text("mine")]


def test_a_conflict_between_files_names_a_line(write):
    with pytest.raises(UserError, match="hosts:2: www cannot have both a CNAME"):
        load_local_data([write("hosts", "\n192.0.2.1 www")], [write("zone", "www CNAME nas")])


SOA = "SOA ns.example. me.example. 1 1 1 1 1"
STRANGER = Question(from_text("stranger.example"), A, IN)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"$ORIGIN .\n@ {SOA}", "SOA is at the root"),
        (f"$ORIGIN .\n@ NS ns.example.\n  {SOA}", "SOA is at the root"),
        ("$ORIGIN .\n@ DNAME example.", "DNAME is at the root"),
        ("* A 192.0.2.1", "would answer for every name.*--zone ORIGIN=FILE"),
        ("$ORIGIN .\n* A 192.0.2.1", "would answer for every name"),
        (f"@ {SOA}\nads.example CNAME .", "RPZ.*--hosts"),
        (f"$ORIGIN rpz.\n@ {SOA}\nads.example CNAME rpz-drop.", "RPZ.*--hosts"),
        (f"$ORIGIN rpz.\n@ {SOA}\nzip CNAME .", "RPZ.*--hosts"),
        (f"$ORIGIN list.\n@ {SOA}\nads.example CNAME .\n*.ads.example CNAME .", "RPZ.*--hosts"),
        (f"$ORIGIN rpz.\n@ {SOA}\n32.1.2.0.192.rpz-ip A 0.0.0.0", "RPZ.*--hosts"),
        (f"$ORIGIN list.\n@ {SOA}\nns A 192.0.2.1\n$GENERATE 1-2000 $.example CNAME .", "RPZ.*--hosts"),
    ],
)
def test_a_zone_that_would_not_do_what_was_meant_is_refused(write, text, cause):
    with pytest.raises(UserError, match=cause):
        load_local_data([], [write("zone", text)])


@pytest.mark.parametrize(
    ("origin", "records", "is_doubtful"),
    [
        ("home.example", "old CNAME .\nolder CNAME .", False),
        ("corpz.test", "nas.office A 192.0.2.1\nwww.office A 192.0.2.2\nold CNAME .", False),
        ("rpz.example", "www A 192.0.2.1\nshop CNAME www\nwww.shop CNAME www", False),
        ("home.example", "old.office CNAME .", True),
        ("home.example", "www A 192.0.2.1\nold.office CNAME .\n*.old.office CNAME .", True),
        ("home.example", "www A 192.0.2.1\nwww.rpz-ip A 192.0.2.2", True),
        ("rpz.example", "rpz-ip A 192.0.2.2", False),
        ("rpz.example", "www A 192.0.2.1\nold CNAME .", True),
        ("RPZ.lan", "ns A 192.0.2.1\na.test A 192.0.2.2\n*.a.test CNAME b.", True),
        ("list", "ads.example A 0.0.0.0", True),
    ],
)
def test_a_zone_that_only_may_be_a_policy_zone_is_loaded(write, caplog, origin, records, is_doubtful):
    local = load_local_data([], [write("zone", f"$ORIGIN {origin}.\n@ {SOA}\n{records}")])
    assert local.answer(Question(from_text(f"{records.split()[0]}.{origin}".lower()), A, IN)).answers
    assert ["RPZ" in warning for warning in caplog.messages] == [True] * is_doubtful


def test_loose_records_may_have_an_alias_for_the_root(write):
    assert len(load_local_data([], [write("zone", "nas.lan. A 192.0.2.1\nold.lan. CNAME .")])) == 2


@pytest.mark.parametrize(
    ("origin", "text", "rcode"),
    [
        ("", f". {SOA}\ncom NS a.example.", NXDOMAIN),
        ("", "*. A 192.0.2.1", NOERROR),
        (".=", f"@ {SOA}", NXDOMAIN),
    ],
)
def test_the_root_can_be_taken_on_purpose(write, caplog, origin, text, rcode):
    assert load_local_data([], [origin + write("zone", text)]).answer(STRANGER).rcode == rcode
    assert not caplog.messages


def test_single_labels_that_become_top_level_names_get_one_warning(write, caplog):
    load_local_data([], [write("zone", "a.lan TXT x\nnas TXT x\n TXT y\nwww TXT x\nmeant. TXT x")])
    (warning,) = caplog.messages
    assert "zone:2: 'nas' becomes a top-level name (and so do 1 more)" in warning


def test_an_origin_comes_before_the_file_unless_the_whole_is_a_file(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("zone", "stranger A 192.0.2.1")
    assert load_local_data([], ["Example.=zone"]).answer(STRANGER).answers[0].data[-1] == 1
    write("Example.=zone", "stranger.example A 192.0.2.2")
    assert load_local_data([], ["Example.=zone"]).answer(STRANGER).answers[0].data[-1] == 2


def test_an_origin_is_not_added_to_an_export_whose_soa_lacks_its_dot(write):
    with pytest.raises(UserError, match="has the origin twice"):
        load_local_data([], ["example.org=" + write("zone", f"example.org {SOA}")])


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(UserError, match=r"cannot read .*absent: No such file"):
        load_local_data([], [str(tmp_path / "absent")])


@pytest.mark.parametrize("text", ["", "# Title: a list\n", "server:\n", f"$TTL 1h\n@ {SOA}\n NS a."])
def test_empty_files_hold_nothing_and_get_a_warning(write, caplog, text):
    assert len(load_local_data([write("hosts", text)], [write("zone", "; later")])) == 0
    zone, hosts = caplog.messages
    assert "zone has no records" in zone and "hosts has no names" in hosts


@pytest.mark.parametrize(("files", "libraries"), [("[hosts], []", "[]"), ("[], [zone]", "['dns']")])
def test_only_zones_import_dnspython(write, files, libraries):
    script = (
        "import sys; from dnscache.local.files import load_local_data; hosts, zone = sys.argv[1:];"
        f"load_local_data({files}); print(sorted({{'dns', 'dnslib'}} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", script, write("hosts", "192.0.2.1 a"), write("zone", "a TXT x")]
    assert subprocess.check_output(command, text=True).strip() == libraries


@pytest.mark.parametrize(
    ("name", "file", "is_block"),
    [
        ("nas.home", "zone", False),
        ("absent.home", "zone", False),
        ("room.home", "zone", False),
        ("a.old.home", "zone", False),
        ("tv.room.home", "mine", False),
        ("a.dev.test", "mine", False),
        ("printer.ads.test", "mine", False),
        ("zero.test", "list", True),
        ("a.ads.test", "list", True),
        ("ok.ads.test", None, False),
        ("worst.ok.ads.test", "mine", True),
        ("other.test", None, False),
    ],
)
def test_the_file_that_answers_a_name_is_known(write, name, file, is_block):
    texts = {
        "zone": f"home. {SOA}\nnas A 192.0.2.1\nold DNAME new",
        "mine": "192.0.2.2 tv.room.home *.dev.test printer.ads.test\n"
        "@@||ok.ads.test^\n||worst.ok.ads.test^$important",
        "list": "0.0.0.0 zero.test\n||ads.test^\n||worst.ok.ads.test^",
    }
    paths = {key: write(key, text) for key, text in texts.items()}
    local = load_local_data([paths["mine"], paths["list"]], [paths["zone"]])
    assert local.source_of(Question(from_text(name), A, IN)) == (file and (paths[file], is_block))
