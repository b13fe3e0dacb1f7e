"""`dnscache query` goes nowhere that the daemon's configuration rules out."""

import asyncio
import subprocess

import pytest

from tests.support.daemon import failure, run
from tests.support.encrypted_servers import ADDRESS, bench_for
from tests.support.socks import SocksServer
from tests.support.tools import DNSCACHE, need_root, need_tool
from tests.support.upstream import FakeUpstream, address, in_thread

pytestmark = pytest.mark.once
PUBLIC = "198.51.100.53"


@pytest.fixture(scope="module")
def public(namespace):
    subprocess.run([need_tool("ip"), "address", "add", PUBLIC, "dev", "lo"], check=True)
    with in_thread(FakeUpstream(address("198.51.100.2"), host=PUBLIC)) as running:
        yield running


@pytest.mark.parametrize("source", ["flag", "variable", "system"])
async def test_the_proxy_and_the_authorities_of_the_file_are_used(source, tmp_path):
    config = tmp_path / "dnscache.toml"
    async with bench_for("tls", tmp_path) as bench, SocksServer() as socks:
        config.write_text(f'proxy = "socks5://127.0.0.1:{socks.port}"\nca-file = "ca.pem"\n')
        arguments, details = ["query", "a.test", f"@{bench.server.endpoint}", "--short"], {}
        if source == "flag":
            arguments += ["--config", config]
        elif source == "variable":
            details["env"] = {"DNSCACHE_CONFIG": str(config)}
        else:
            need_root()
            script = f'mount --bind {tmp_path} /etc && exec "$@"'
            details["command"] = (need_tool("unshare"), "--mount", "sh", "-c", script, "sh", DNSCACHE)
        assert (await asyncio.to_thread(run, *arguments, **details)).stdout == f"{ADDRESS}\n"
        assert (len(socks.requests), len(bench.server.peers)) == (1, 1)


def test_nothing_is_sent_around_the_proxy_or_past_a_file_that_cannot_be_read(public, tmp_path):
    config, before = tmp_path / "dnscache.toml", len(public.asked)
    arguments = ("query", "a.test", f"@{public}", "--config", config)
    assert "cannot read" in failure(*arguments)
    config.write_text('proxy = "socks5://127.0.0.1:1"')
    assert "bypass the proxy" in failure(*arguments)
    assert len(public.asked) == before


def test_the_daemon_itself_is_asked_without_the_proxy(public, tmp_path):
    config = tmp_path / "dnscache.toml"
    config.write_text(f'proxy = "socks5://127.0.0.1:1"\nlisten = "{public}"')
    assert run("query", "a.test", "--short", "--config", config).stdout == "198.51.100.2\n"


def test_routes_and_private_names_hold_for_the_upstream_of_the_variable(public, upstream):
    env, before = (
        {"DNSCACHE_UPSTREAM": str(public), "DNSCACHE_ROUTE": f"corp.example={upstream}"},
        len(public.asked),
    )
    assert run("query", "a.corp.example", "--short", env=env).stdout == "198.51.100.1\n"
    assert "this name is private" in failure("query", "printer.home.arpa", env=env)
    assert len(public.asked) == before
