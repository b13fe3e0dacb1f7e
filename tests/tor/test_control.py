import asyncio
import logging
import os
import subprocess
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from ipaddress import ip_network
from itertools import pairwise

import pytest

from dnscache.tor import control as tor_control
from dnscache.tor.control import TorControl
from tests.support.encrypted_servers import cancel, until
from tests.support.private_tor import start_tor
from tests.support.tools import need_tool

PORT = ("127.0.0.1", 9051)
DEFAULTS = [ip_network("127.192.0.0/10"), ip_network("fe80::/10")]
PASSWORD = 'sé "cret\\'
LAST = "GETCONF VirtualAddrNetworkIPv6"  # The last command of a new connection.


@pytest.fixture(autouse=True)
def quick_and_talkative(monkeypatch, caplog):
    monkeypatch.setattr(tor_control, "FIRST_PAUSE", 0.005)
    monkeypatch.setattr(tor_control, "LONGEST_PAUSE", 0.02)
    caplog.set_level(logging.INFO, "dnscache")


class Heard:
    def __init__(self):
        self.newnyms, self.ranges = [], []


@asynccontextmanager
async def following(address, password=None):
    heard = Heard()
    control = TorControl(address, password, lambda: heard.newnyms.append(True), heard.ranges.append)
    task = asyncio.create_task(control.run())
    try:
        yield heard
    finally:
        await cancel(task)
    assert task.cancelled()


@contextmanager
def running_tor(folder, config):
    process = start_tor(folder / "tor", f"DisableNetwork 1\nSocksPort auto\nControlPort {PORT[1]}\n{config}")
    try:
        yield
    finally:
        process.kill()
        process.wait()


async def command(login, text):
    reader, writer = await asyncio.open_connection(*PORT)
    writer.write(f"AUTHENTICATE {login.hex()}\r\n{text}\r\nQUIT\r\n".encode())
    assert (await reader.read()).count(b"250 OK") == 2
    writer.close()


async def test_newnym_changed_ranges_and_a_restart(namespace, tmp_path, caplog):
    cookie = tmp_path / 'co"ok\\ié'
    config = f"CookieAuthentication 1\nCookieAuthFile {cookie}\n"
    async with following(PORT) as heard:
        with running_tor(tmp_path, config):
            await until(lambda: heard.ranges)
            await command(cookie.read_bytes(), "SETCONF MaxCircuitDirtiness=100")
            await command(cookie.read_bytes(), "SIGNAL CLEARDNSCACHE")
            await command(cookie.read_bytes(), "SIGNAL NEWNYM")
            await command(cookie.read_bytes(), "SETCONF VirtualAddrNetworkIPv4=10.192.0.0/10")
            await until(lambda: len(heard.ranges) == 2)
            assert heard.newnyms == [True]
        with running_tor(tmp_path, config + "VirtualAddrNetworkIPv6 [FC00::]/7"):
            await until(lambda: len(heard.ranges) == 3)
            await command(cookie.read_bytes(), "SIGNAL NEWNYM")
            await until(lambda: len(heard.newnyms) == 2)
    assert heard.ranges == [
        DEFAULTS,
        [ip_network("10.192.0.0/10"), DEFAULTS[1]],
        [DEFAULTS[0], ip_network("fc00::/7")],
    ]
    assert "connection refused; start Tor" in caplog.messages[0]
    assert all(one != other for one, other in pairwise(caplog.messages))


async def test_a_unix_socket_with_no_login(namespace, tmp_path):
    path = str(tmp_path / "tor" / "control")
    with running_tor(tmp_path, f"ControlSocket {path}"):
        async with following(path) as heard:
            await until(lambda: heard.ranges)
    assert heard.ranges == [DEFAULTS]


async def test_passwords(namespace, tmp_path, caplog):
    hashing = [need_tool("tor"), "--quiet", "--hash-password", PASSWORD]
    hashed = subprocess.run(hashing, check=True, capture_output=True, text=True).stdout.split()[-1]
    with running_tor(tmp_path, f"HashedControlPassword {hashed}\nCookieAuthentication 1"):
        async with following(PORT, "hunter2") as by_cookie:
            await until(lambda: by_cookie.ranges)
        (tmp_path / "tor" / "control_auth_cookie").unlink()
        async with following(PORT, PASSWORD) as by_password:
            await until(lambda: by_password.ranges)
        async with following(PORT, "hunter2") as refused:
            await until(lambda: "the password was refused" in caplog.text)
        async with following(PORT):
            await until(lambda: "CookieAuthFileGroupReadable" in caplog.text)
    assert (by_cookie.ranges, by_password.ranges, refused.ranges) == ([DEFAULTS], [DEFAULTS], [])
    assert "hunter2" not in caplog.text


@asynccontextmanager
async def fake_port(replies, hang_up_after=None):
    """Answers each line by the first of `replies` that it starts with."""
    lines = []

    async def serve(reader, writer):
        with closing(writer), suppress(OSError, asyncio.CancelledError):
            while line := (await reader.readline()).decode().strip():
                lines.append(line)
                reply = next((text for start, text in replies.items() if line.startswith(start)), "510 No\n")
                writer.write(reply.replace("\n", "\r\n").encode())
                if hang_up_after and line.startswith(hang_up_after) and lines.count(line) == 1:
                    break

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    with closing(server):
        yield server.sockets[0].getsockname(), lines


def offer(methods, cookie_file=None):
    cookie = f' COOKIEFILE="{cookie_file}"' if cookie_file else ""
    return f"250-PROTOCOLINFO 1\n250-AUTH METHODS={methods}{cookie}\n250 OK\n"


@pytest.mark.parametrize(
    ("methods", "file", "complaint"),
    [
        ("COOKIE", "secret", "no safe way to log in"),
        ("COOKIE,SAFECOOKIE", "secret", "does not know the cookie"),
        ("SAFECOOKIE", "pipe", "is not a cookie"),
        ("SAFECOOKIE", "\x1b[2J\\000", "cannot read the cookie"),
        ("HASHEDPASSWORD", "secret", "wants a password"),
    ],
)
async def test_a_fake_port_learns_nothing(methods, file, complaint, tmp_path, caplog):
    (tmp_path / "secret").write_bytes(b"s" * 32)
    os.mkfifo(tmp_path / "pipe")
    replies = {
        "PROTOCOLINFO": offer(methods, tmp_path / file),
        "AUTHCHALLENGE": f"250 AUTHCHALLENGE SERVERHASH={'0' * 64} SERVERNONCE={'0' * 64}\n",
    }
    async with fake_port(replies) as (address, lines), following(address):
        await until(lambda: lines.count("PROTOCOLINFO 1") >= 3)
    assert not [line for line in lines if line.startswith("AUTHENTICATE")]
    (message,) = caplog.messages
    assert complaint in message and message.isprintable()


@pytest.mark.parametrize(
    "reply", ["", "HTTP/1.0 501 No\n", "250 OK\n", "x" * 70000, "250-x\n" * 9], ids=range(5)
)
async def test_another_kind_of_port_is_named(reply, monkeypatch, caplog):
    monkeypatch.setattr(tor_control, "SETUP_TIMEOUT", 0.02)
    async with fake_port({"": reply}) as (address, _), following(address) as heard:
        await until(lambda: "not Tor's control port" in caplog.text)
    assert not heard.ranges


@pytest.mark.parametrize(
    ("hang_up_after", "uptime", "newnyms"),
    [
        pytest.param(LAST, 5000, 1, id="the same Tor"),
        pytest.param(LAST, 0, 0, id="a Tor that has just restarted"),
        pytest.param(LAST, 1, 0, id="a Tor that restarted just before the clock ticked"),
        pytest.param(LAST, None, 1, id="a filter hides the uptime"),
        pytest.param("PROTOCOLINFO", 5000, 1, id="a late first connection"),
        pytest.param("PROTOCOLINFO", 2, 0, id="Tor starts after us"),
        pytest.param("PROTOCOLINFO", None, 0, id="a filtering gateway starts after us"),
        pytest.param(None, 5000, 0, id="no gap"),
    ],
)
async def test_a_gap_in_which_tor_was_running_counts_as_a_newnym(hang_up_after, uptime, newnyms):
    replies = {"PROTOCOLINFO": offer("NULL"), "AUTHENTICATE": "250 OK\n", "SETEVENTS": "250 OK\n"}
    if uptime is not None:
        replies["GETINFO uptime"] = f"250-uptime={uptime}\n250 OK\n"
    async with fake_port(replies, hang_up_after) as (address, _), following(address) as heard:
        await until(lambda: len(heard.ranges) == 1 + (hang_up_after == LAST))
    assert len(heard.newnyms) == newnyms


async def test_a_filtered_port_still_reports_newnym():
    replies = {
        "PROTOCOLINFO": offer("NULL"),
        "AUTHENTICATE": "250 OK\n",
        "SETEVENTS SIGNAL CONF_CHANGED": "510 Command filtered\n",
        "SETEVENTS SIGNAL": "250 OK\n650 SIGNAL NEWNYM\n",
    }
    async with fake_port(replies) as (address, _), following(address) as heard:
        await until(lambda: heard.ranges)
    assert (heard.newnyms, heard.ranges) == ([True], [DEFAULTS])
