"""Block lists that were written for other programs."""

import pytest

from dnscache.errors import UserError
from dnscache.formats.records import data_to_text
from dnscache.local.files import load_local_data
from dnscache.wire.codes import ANY, IN
from dnscache.wire.message import Question
from dnscache.wire.names import from_text

NAMES = {
    "ads": "ads.test",
    "a": "a.ads.test",
    "ok": "ok.ads.test",
    "b": "b.ok.ads.test",
    "book": "book.ads.test",
    "bads": "bads.test",
}
ALL = "ads a ok b book"
SOA = "SOA localhost. root.localhost. 1 2 3 4 5"


@pytest.fixture
def answers(tmp_path):
    """Load lists, and give the addresses of those of the names that are answered here."""

    def answers(*texts):
        for number, text in enumerate(texts):
            (tmp_path / f"list{number}").write_text(text)
        local = load_local_data([str(tmp_path / f"list{number}") for number in range(len(texts))], [])
        found = {key: local.answer(Question(from_text(name), ANY, IN)) for key, name in NAMES.items()}
        return {
            key: " ".join(data_to_text(record.type, record.data) for record in answer.answers)
            for key, answer in found.items()
            if answer
        }

    return answers


def blocks(keys, address="0.0.0.0"):
    return dict.fromkeys(keys.split(), address)


ADBLOCK = [
    ("://ads.test^", "ads"),
    (".ads.test^", "a ok b book"),
    ("*.ads.test^", "a ok b book"),
    ("||*.test^$denyallow=ok.ads.test|bads.test", "ads a book"),
    ("ok.ads.test^", "ok b"),
    ("||*k.ads.test^", "ok b book"),
    ("|b*.ads.test^", "b book"),
    ("||ads.test^\n@@ok.ads.test^", "ads a"),
    ("||test^\n@@ads.test^", "bads"),
    ("||ads.test^\n@@://ok.ads.test^", "ads a b book"),
    ("||ads.test^\n@@.ok.ads.test^|", "ads a ok book"),
    ("||ads.test^\n@@||O*.ads.test^|", "ads a book"),
    ("||ads.test^\n@@||a.ads.*^\n@@||book.", "ads ok b"),
    ("||ads.test^$important,all\n@@||ok.ads.test^\n@@|a.ads.test^$Important", "ads ok b book"),
    ("||ads.test^$badfilter\n||ads.test^\n||ok.ads.test^", "ok b"),
    ("||ads.test^\n||ads.test^$important\n||ads.test^$important,badfilter\n@@||ok.ads.test^", "ads a book"),
    ("||ads.test^$important\n||ads.test^$badfilter", ALL),
    ("*.ads.test\n||ads.test^$badfilter", ALL),
    ("||ads.test^\n@@||ok.ads.test^\n@@||ok.ads.test^$badfilter", ALL),
    ("||ads.test^$denyallow=ok.ads.test\nb.ok.ads.test", "ads a b book"),
]
DNSMASQ = [
    *((f"address=/ads.test/{target}", ALL) for target in ("", "#", "0.0.0.0", "::", "# # a note")),
    ("local=/.ADS.test/ # a note", ALL),
    ("server = /a.ads.test/ok.ads.test./", "a ok b"),
    ("address=/*.ok.ads.test/", "b"),
    ("address=/*ok.ads.test/", "ok b book"),
    ('address="/ads.test/"', ALL),
    ("local=/test/", f"{ALL} bads"),
    ("address=/b.ok.ads.test/\nserver=/ok.ads.test/#\naddress=/ads.test/", "ads a b book"),
    ("server=/ads.test/#\naddress=/ads.test/", ""),
    ("server=/ads.test/#\naddress=/ads.test/#", ALL),
    ("server=/*ok.ads.test/#\naddress=/*.ads.test/#", "a"),
    ("server=/ads.test/#\n0.0.0.0 a.ads.test", "a"),
    ("address=/ads.test/\n@@||ok.ads.test^", "ads a book"),
]
UNBOUND = [
    *((f'server:\n\tlocal-zone: "ads.test." {kind}', ALL) for kind in ("static", "refuse", "always_null")),
    ("server: local-zone: ads.test inform_deny # a note", ALL),
    ("local-data: \"ads.test A 0.0.0.0\"\nlocal-data: 'ads.test. 60 IN AAAA ::'", "ads"),
    ('local-zone: "ads.test" redirect local-data: "ads.test A 0.0.0.0"', ALL),
    ('local-zone: "ads.test" transparent\nlocal-data: "ads.test A 0.0.0.0"', "ads"),
    ("local-zone: ads.test deny\nlocal-zone: ok.ads.test always_transparent", "ads a book"),
]
RPZ = [
    (f"$TTL 2h\n@ IN {SOA}\n  NS localhost.\nads.test CNAME . ; see https://a.test/#b", "ads"),
    ("*.ads.test 60 IN CNAME *.\nbads.test in 1h cname rpz-drop.", "a ok b book bads"),
    ("*.ads.test CNAME .\nok.ads.test CNAME rpz-passthru.", "a b book"),
    ("*.ads.test CNAME rpz-passthru.\n*.test CNAME .\nok.ads.test CNAME .", "ads ok bads"),
    ("@ SOA (\n ns.test.\n bads.test. ; mail\n 1 2 3 4 5\n)\nads.test A 0.0.0.0\n AAAA ::", "ads"),
    ("@ SOA a. b. ( 1 2 3 4 5\n  ads.test CNAME .", "ads"),
    (f"rpz.lan. {SOA}\nads.test.RPZ.lan. CNAME .\nbads.test CNAME .", "ads bads"),
    (f"$ORIGIN .\nrpz {SOA}\n$ORIGIN ads.test.rpz.\na CNAME .\n$ORIGIN ok\n* CNAME .", "a b"),
]


@pytest.mark.parametrize(("text", "blocked"), ADBLOCK + DNSMASQ + UNBOUND + RPZ)
def test_a_list_blocks_just_what_it_says(answers, caplog, text, blocked):
    assert answers(text) == blocks(blocked) and not caplog.messages


@pytest.mark.parametrize(
    "text",
    [
        "address=/ads.test/127.0.0.1\naddress=/ads.test/::1\nlocal=/ads.test/\nserver=/ok.ads.test/#",
        'local-data: "ads.test A 127.0.0.1"\nlocal-zone: ads.test redirect\n'
        'local-data: "ads.test AAAA ::1"\nlocal-zone: ok.ads.test transparent',
    ],
)
def test_a_rule_answers_with_the_address_that_it_gives(answers, text):
    assert answers(text) == blocks("ads a book", "127.0.0.1 ::1")


def test_data_in_a_static_zone_is_for_its_own_name_only(answers):
    text = 'local-zone: ok.ads.test static\nlocal-data: "ok.ads.test A 192.0.2.1"'
    assert answers(text) == {"ok": "192.0.2.1", "b": "0.0.0.0"}


def test_rules_hold_across_files(answers):
    mine = "||bads.test^$badfilter\nserver=/ok.ads.test/#"
    assert answers(mine, "||bads.test^", "*.ads.test CNAME .") == blocks("a book")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        *((f"{rule}^${modifier}", "not a rule for a whole name")
          for rule in ("||ads.test", "@@||ok.ads.test")
          for modifier in ("dnstype=AAAA", "client=10.0.0.1", "important,third-party", "dnsrewrite=a.test")),
        ("||*ads.test^", "not a rule for a whole name"),
        ("@@/ok/", "holds '/'"),
        ("@@*", "not a rule for a whole name"),
        ("@@||*.*.*^", "nearly every name"),
        ("server=/ok.ads.test/192.0.2.1#53", "--route"),
        ("address=/#/0.0.0.0", "names no domain"),
        ("local=//", "names no domain"),
        ("address=/./", "every name"),
        ("address=/ads.test/nowhere", "not an IP address"),
        ("address=/ads.test", "holds '='"),
        ('local-zone: "." refuse', "every name"),
        ('local-zone: "ads.test"', "neither a local-zone with its type"),
        ('local-zone: "ads.test" nodefault', "neither blocks nor unblocks"),
        ('local-data: "ads.test TXT hello"', "nor local-data with an address"),
        ('view: local-zone: "ads.test" refuse', "some clients only"),
        ("192.0.2.7 CNAME .", "an address cannot be blocked"),
        ("192.0.2.7 60 IN A 0.0.0.0", "an address cannot be blocked"),
        ("32.7.2.0.192.rpz-ip CNAME .", "not about a name"),
        ("* CNAME .", "holds '*'"),
        ("ads.test CNAME safe.test.", "does not block a domain"),
        ("ads.test CNAME rpz-tcp-only.", "does not block a domain"),
        ("  CNAME .", "not a name below"),
    ],
)  # fmt: skip
def test_a_line_that_cannot_be_honoured_changes_nothing(answers, caplog, line, cause):
    assert answers(f"*.ok.ads.test\n{line}") == blocks("ok b")
    (warning,) = caplog.messages
    assert "list0:2: " in warning and cause in warning


def test_hosts_may_be_named_like_record_types(tmp_path):
    (tmp_path / "hosts").write_text("192.0.2.1 ns ns.lan\n192.0.2.2 a b\n192.0.2.3 cname soa")
    assert len(load_local_data([str(tmp_path / "hosts")], [])) == 6 + 3  # With the three reverse names.


def test_a_policy_zone_of_addresses_is_refused(answers):
    with pytest.raises(UserError, match="nothing usable"):
        answers(f"@ {SOA}\n192.0.2.7 CNAME .\n32.7.2.0.192.rpz-ip CNAME .")


def test_skipped_exceptions_are_counted(answers, caplog):
    answers("ads.test\n" + "a..b\n" * 6 + "@@/ok/\n" * 2)
    assert caplog.messages[-1].endswith("and 3 more bad lines, of which 2 would unblock something")


def test_one_domain_has_a_limit_on_its_rules(answers, caplog):
    assert answers("\n".join(f"||a*{n}.ads.test^" for n in range(1001))) == {}
    (warning,) = caplog.messages
    assert "list0:1001: more than 1,000 rules" in warning
