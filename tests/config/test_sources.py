import json
import re

import pytest

from dnscache.cli.serve import make_parser
from dnscache.config import sources, values
from dnscache.config.settings import OPTIONS, key_of
from dnscache.errors import UserError
from dnscache.wire.names import to_text
from tests.support.daemon import failure, run
from tests.support.tools import ROOT


@pytest.fixture
def load(tmp_path):
    def with_sources(text="", *flags, encoding="utf-8", **variables):
        (tmp_path / "c.toml").write_bytes(text.encode(encoding))
        parsed = make_parser().parse_intermixed_args([*flags, "--config", str(tmp_path / "c.toml")])
        return sources.load(parsed, variables)

    return with_sources


def test_flags_beat_variables_which_beat_the_file(load):
    text = 'min-ttl = 1\nmax-ttl = 100\nneg-ttl = 1\nlisten = "::1"\nprefetch = true\nallow = ["10.0.0.0/8"]'
    variables = {"DNSCACHE_MIN_TTL": "2", "DNSCACHE_NEG_TTL": "2", "DNSCACHE_PREFETCH": "no"}
    settings = load(text, "--min-ttl", "3", "--allow", "::1", **variables)
    assert (settings.min_ttl, settings.neg_ttl, settings.max_ttl, settings.prefetch) == (3, 2, 100, False)
    assert (settings.listen, [str(network) for network in settings.allow]) == ((("::1", 53),), ["::1/128"])


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 90),
        ("90s", 90),
        ("15m", 900),
        ("2H", 7200),
        ("7d", 604800),
        ("1.5m", 90),
        ("1h30m", 5400),
        (" 1w 2D\r", 777600),
    ],
)
def test_durations(load, text, seconds):
    assert load("", "--min-ttl", text).min_ttl == load(f"max-stale = {json.dumps(text)}").max_stale == seconds


def test_never_overrides_a_duration_in_the_file(load):
    settings = load('forget-after = "1w"\ngone-after = 5', "--forget-after", "never", "--gone-after", "Never")
    assert (settings.forget_after, settings.gone_after) == (None, float("inf"))


def test_lists_in_a_file_and_in_variables(load, tmp_path):
    from_file = load(
        'upstream = ["127.0.0.1:1", "tcp://[::1]"]\ncache-types = "MX, txt"\nhosts = ["a b", "/c"]'
    )
    from_variables = load(
        DNSCACHE_UPSTREAM="127.0.0.1:1,tcp://[::1]",
        DNSCACHE_CACHE_TYPES="MX TXT",
        DNSCACHE_HOSTS=f"'{tmp_path}/a b' /c",
    )
    assert from_file == from_variables
    assert (len(from_file.upstream), from_file.cache_types) == (2, (15, 16))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_people_have_them(load, encoding):
    assert load("# café\r\nMin_TTL = 5\r\n", encoding=encoding).min_ttl == 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min-tll = 5", "unknown key 'min-tll': did you mean 'min-ttl'"),
        ("min-ttl = true", "min-ttl: wrong type: write a number"),
        ('prefetch = "yes"', "prefetch: wrong type: write true or false"),
        ("db = 5", "db: wrong type: write a string"),
        ("allow = [5]", "allow: wrong type: write a string or a list"),
        ("min-ttl = -5", "min-ttl: '-5' is not a duration"),
        ('min-ttl = "1.5s"', "not a whole number"),
        ("max-ttl = 4294967296", "too long"),
        ("timeout = 0", "more than 0"),
        ('cache-types = "ANY"', "cannot be cached"),
        ('no-cache = "10.0.0.0/33"', "not a network"),
        ("min-ttl = 1\nmin_ttl = 2", "set twice"),
        ("min-ttl 5", "not valid TOML.*line 1"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(load, text, message):
    with pytest.raises(UserError, match=rf"c\.toml.*{message}"):
        load(text)


@pytest.mark.parametrize("flag", ["--proxy", "--shared-cache"])
def test_a_bad_url_does_not_show_its_password(flag):
    for url in ("http://u:hunter2@127.0.0.1:1", "redis://:hunter2/x@127.0.0.1:1"):
        assert "hunter2" not in failure("127.0.0.1:0", "127.0.0.1:9", "db", "--check", flag, url)


SECRETS = (
    "socks5://me:hunter2@127.0.0.1:9050",
    "http://me:a,hunter2 b=c'\"@example.org/",
    "redis://:hunter2/x@127.0.0.1:1",
    "socks5://me:hunter2",
    "me:hunter2@127.0.0.1",
    "lan=tls://me:hunter2@127.0.0.1",
    "unix:///run/redis?db=1&password=hunter2",
    "socks5://me:" + "hunter2" * 50 + "@127.0.0.1",
)


@pytest.mark.parametrize("secret", SECRETS, ids=range(len(SECRETS)))
def test_no_error_repeats_a_password_whichever_setting_has_it(load, secret):
    errors = []
    for name in (*OPTIONS, secret):
        for text, variables in (
            (f"{json.dumps(name)} = {json.dumps(secret)}", {}),
            ("", {f"DNSCACHE_{name.upper()}": secret}),
        ):
            try:
                load(text, **variables)
            except UserError as error:
                errors.append(str(error))
    assert len(errors) > len(OPTIONS) and [error for error in errors if "hunter2" in error] == []


def test_a_password_in_place_of_its_file_is_not_repeated(load):
    with pytest.raises(UserError, match="not the password") as caught:
        load("", "--tor-control", "::1", "--tor-password-file", "hunter2")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        (" lan, .Home  *.corp. ", "lan home corp"),
        ("https://Intranet.example:8443/a", "intranet.example"),
        ("192.168.1.0/24", "1.168.192.in-addr.arpa"),
        ("10.2.0.0/15", "2.10.in-addr.arpa 3.10.in-addr.arpa"),
        ("192.0.2.7", "7.2.0.192.in-addr.arpa"),
        ("fc00::/7", "c.f.ip6.arpa d.f.ip6.arpa"),
        ("0/25.2.0.192.in-addr.arpa", "0/25.2.0.192.in-addr.arpa"),
        (".", "."),
    ],
)
def test_suffixes_mean_what_was_meant(load, text, meant):
    settings = load("", "--dnssec", "--route", f"{text}= 10.0.0.1", "--deny-names", text, "--insecure", text)
    assert list(map(to_text, settings.deny_names)) == meant.split()
    assert settings.insecure == settings.deny_names
    assert settings.route == tuple((name, values.endpoints("10.0.0.1")) for name in settings.deny_names)


@pytest.mark.parametrize("flag", ["--route", "--deny-names", "--insecure", "--no-cache"])
@pytest.mark.parametrize(
    "text",
    [
        "lan;home",
        "/lan/",
        "~lan",
        "'lan'",
        "a.*.lan",
        "*",
        "192.168.1",
        "192.168.*",
        "10.0.0.1.",
        "lan:53",
        "a\u2013b",
        "a\uff0cb",
    ],
)
def test_a_suffix_that_could_never_match_is_refused(load, flag, text):
    with pytest.raises(UserError, match=f"^{flag}: "):
        load("", "--dnssec", flag, text + "=10.0.0.1" * (flag == "--route"))


def test_names_to_forget(load):
    given = (
        "https://Example.com/a?b=c",
        " a.test,*.b.test\r",
        r"a\,b",
        r"My\032Disk\032(2).lan",
        "10.0.0.1.",
    )
    assert load("", *(f"-D{text}" for text in given[:2])).delete == ("example.com", "a.test", "*.b.test")
    assert list(map(values.pattern, given[2:])) == ["a,b", r"my\032disk\032(2).lan", "10.0.0.1"]
    for text in ("a.test,b.test", "a.test b.test", "192.0.2", "::/0", "a.test/", "a?.test", "*bü*.test"):
        with pytest.raises(ValueError, match=re.escape(text)):
            values.patterns(text)


def test_a_name_to_forget_may_hold_an_at_sign(load):
    assert load("", "-D", "Me@b.lan", "-D", "*@*").delete == ("me@b.lan", "*@*")


def test_an_address_to_forget_stands_for_its_reverse_name_too(load):
    assert load("", "-D192.0.2.1").delete == ("192.0.2.1", "1.2.0.192.in-addr.arpa")
    assert values.patterns("FE80::1%eth0") == ["fe80::1%eth0", f"1.{'0.' * 28}8.e.f.ip6.arpa"]
    assert values.patterns("::ffff:192.0.2.1")[-1] == "1.2.0.192.in-addr.arpa"
    assert values.patterns("192.0.2.1.") == ["192.0.2.1"]


def test_stray_white_space_and_other_ways_to_write_a_value(load, tmp_path):
    text = 'listen = "::1 127.0.0.1,"\nmemory\xa0= 1024\nzone = [" lan = z "]\nallow = "::ffff:10.0.0.0/104"'
    variables = {"DNSCACHE_DB": "/db\r", "DNSCACHE_PREFETCH": "On ", "DNSCACHE_TIMEOUT": " "}
    settings = load(text, "--hit-loop", " python", "--bootstrap", "::1\n", **variables)
    assert settings == load(
        f'listen = ["::1", "127.0.0.1"]\nmemory = "1K"\nzone = "lan={tmp_path}/z"\nallow = "10.0.0.0/8"\n'
        'db = "/db"\nprefetch = true\nhit-loop = "python"\nbootstrap = "::1"'
    )


def test_the_database_is_found_as_the_daemon_finds_it(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "SYSTEM_CONFIG", str(tmp_path / "absent.toml"))
    (config := tmp_path / "c.toml").write_text('db = "cache"')
    assert sources.find_database(str(config), {}) == f"{tmp_path}/cache"
    assert sources.find_database(None, {"DNSCACHE_CONFIG": f"{config} "}) == f"{tmp_path}/cache"
    assert sources.find_database(str(config), {"DNSCACHE_DB": "/db"}) == "/db"
    assert sources.find_database(None, {"DNSCACHE_DB": " "}) is None


def test_defaults_are_shown_as_a_person_writes_them():
    shown = [sources.describe(name).split()[-1] for name in ("gone_after", "memory", "shared_timeout")]
    assert shown == ["1d)", "48M)", "5ms)"]


def test_a_misspelt_variable_is_pointed_out_and_a_strangers_is_not(load, caplog):
    load(DNSCACHE_MIN_TLL="5", DNSCACHE_SERVICE_HOST="10.0.0.1")
    assert caplog.messages == ["DNSCACHE_MIN_TLL is ignored: did you mean DNSCACHE_MIN_TTL?"]


def test_check_reads_the_files_and_starts_nothing(tmp_path):
    (config := tmp_path / "c.toml").write_text(
        'listen = "127.0.0.1"\nupstream = "127.0.0.1:9"\ndb = "db"\nhosts = "h"'
    )
    assert f"cannot read {tmp_path}/h" in failure("--config", config, "--check")
    (tmp_path / "h").write_text("10.0.0.1 nas\n")
    assert "valid" in run("--check", env={"DNSCACHE_CONFIG": str(config)}).stdout
    assert not (tmp_path / "db").exists()


def test_the_reference_equals_the_help(monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    parser = make_parser()
    rows = re.findall(r"^\| `(.+?)` \| (.+) \|$", (ROOT / "docs/options.md").read_text(), re.MULTILINE)
    documented = [(usage.replace("\\|", "|").split(), text.replace("`", "")) for usage, text in rows]
    expected = [
        ([*(", ".join(action.option_strings).split()), *filter(None, [action.metavar])], action.help)
        for action in parser._actions
    ]
    assert documented == expected
    assert all(text in parser.format_help() for _, text in documented)
    assert {f"--{key_of(name)}" for name in list(OPTIONS)[3:]} <= {
        word for usage, _ in documented for word in usage
    }
