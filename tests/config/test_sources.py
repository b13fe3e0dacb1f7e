import re

import pytest

from dnscache.cli.serve import make_parser
from dnscache.config import sources
from dnscache.config.settings import OPTIONS, key_of
from dnscache.errors import UserError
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
    ("text", "seconds"), [("90", 90), ("90s", 90), ("15m", 900), ("2H", 7200), ("7d", 604800), ("1.5m", 90)]
)
def test_durations(load, text, seconds):
    assert load("", "--min-ttl", text).min_ttl == load(f'max-stale = "{text}"').max_stale == seconds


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


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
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
