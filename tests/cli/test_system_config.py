"""Commands fall back on /etc/dnscache.toml. Each runs with an /etc of its own."""

import json
import os

import pytest

from tests.support.daemon import Daemon, failure, run
from tests.support.tools import DNSCACHE, need_namespace, need_tool

pytestmark = pytest.mark.once


@pytest.fixture
def config(tmp_path):
    need_namespace()
    (tmp_path / "etc").mkdir()
    return tmp_path / "etc/dnscache.toml"


def with_etc(config, *before):
    """The words that run dnscache where `config` is /etc/dnscache.toml."""
    script = 'mount --bind "$0" /etc && exec "$@"'
    return (need_tool("unshare"), "--mount", "sh", "-c", script, config.parent, *before, DNSCACHE)


def test_commands_find_the_service(config, tmp_path):
    (hosts := tmp_path / "hosts").write_text("198.51.100.7 a.test")
    command = with_etc(config)
    with Daemon("127.0.0.1:9", tmp_path / "db", "--hosts", hosts) as daemon:
        config.write_text(f'db = "{daemon.db}"\nlisten = "0.0.0.0:{daemon.port}"')
        assert run("query", "--short", "a.test", command=command).stdout == "198.51.100.7\n"
        assert json.loads(run("stats", "--json", command=command).stdout)["queries"]["local"] == 1
        assert run("flush", "a.test", command=command).stdout == "flushed 0 entries\n"
        assert "not a dnscache database" in failure("flush", tmp_path / "typo", "a.test", command=command)
        named = os.environ | {"DNSCACHE_CONFIG": os.devnull}
        assert "does not set db" in failure("stats", command=command, env=named)


def test_the_daemon_does_not_read_it(config):
    config.write_text('db = "/db"\nlisten = "127.0.0.1:53"\nupstream = "127.0.0.1:9"')
    assert "missing LISTEN, UPSTREAM, DB" in failure("--check", command=with_etc(config))


def test_an_unreadable_file_matters_only_when_it_is_needed(config, tmp_path):
    config.touch(0)
    command = with_etc(config, need_tool("setpriv"), "--bounding-set=-dac_override,-dac_read_search")
    expected = "dnscache: cannot read /etc/dnscache.toml: Permission denied: run the command with sudo\n"
    assert failure("stats", command=command) == expected
    assert "not a dnscache database" in failure("stats", tmp_path, command=command)


@pytest.mark.parametrize("database", ["etc", "new.db"])
def test_import_says_that_the_file_is_missing(config, tmp_path, database):
    assert "FILE is missing" in failure("import", tmp_path / database, command=with_etc(config))
    config.write_text(f'db = "{tmp_path}/other"')
    assert "FILE is missing" in failure("import", tmp_path / database, command=with_etc(config))
