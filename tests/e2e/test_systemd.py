"""The shipped units and example configuration, with systemd's own tools."""

import configparser
import json
import os
import re
import shlex
import signal
import socket
import subprocess
import tomllib
from contextlib import ExitStack
from pathlib import Path

import dns.query
import pytest

from dnscache.config import sources
from tests.support.daemon import PATIENCE, eventually, run
from tests.support.tools import DNSCACHE, ROOT, need_tool
from tests.support.upstream import bind_udp_and_tcp
from tests.support.world import Reply, query

SERVICE, SOCKET = ROOT / "systemd/dnscache.service", ROOT / "systemd/dnscache.socket"
EXAMPLE = ROOT / "dnscache.example.toml"
PATH = f"{Path(DNSCACHE).parent}:{os.defpath}"


def setting(unit, section, key):
    parser = configparser.ConfigParser(strict=False, interpolation=None)
    parser.read(unit)
    return parser[section][key]


def analyze(*arguments):
    return run(*arguments, command=[need_tool("systemd-analyze")], check=False)


class Service:
    """The unit's own commands, run by systemd-socket-activate with a notify socket as systemd's."""

    def __init__(self, cleanup, config, notify_address, variables):
        self._notifications = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self._notifications.bind(re.sub("^@", "\0", notify_address))
        self._notifications.settimeout(PATIENCE)
        udp, tcp = bind_udp_and_tcp()
        self.port = udp.getsockname()[1]
        with udp, tcp:
            tcp.listen()
            # The tool opens sockets of one kind only, but hands on those that it is given.
            script = 'exec 3<&0 4>&1 </dev/null >&2; LISTEN_FDS=2 LISTEN_PID=$$ exec "$@"'
            variables = {"NOTIFY_SOCKET": notify_address, "PATH": PATH, **variables}
            command = [
                *("sh", "-c", script, "sh", need_tool("systemd-socket-activate")),
                *(f"--setenv={name}={value}" for name, value in variables.items()),
                *shlex.split(setting(SERVICE, "Service", "ExecStart").replace("/etc/dnscache.toml", config)),
            ]
            self.process = cleanup.enter_context(subprocess.Popen(command, stdin=udp, stdout=tcp))
        cleanup.callback(self.process.kill)

    def ask(self, name, send=dns.query.udp):
        return Reply(send(query(name), "127.0.0.1", PATIENCE, self.port).wire, 0)

    def notification(self):
        return self._notifications.recv(4096).decode()

    def reload(self):
        command = shlex.split(setting(SERVICE, "Service", "ExecReload").replace("$$", "$"))
        run(command=command, env={"MAINPID": str(self.process.pid)})


@pytest.fixture
def activate(upstream, db, tmp_path):
    def start(text="", notify_address=None, **variables):
        notify_address = notify_address or f"@dnscache-test-{os.urandom(8).hex()}"
        config = tmp_path / "dnscache.toml"
        config.write_text(f'upstream = "{upstream}"\ndb = "{db}"\n{text}')
        return Service(cleanup, str(config), notify_address, variables)

    with ExitStack() as cleanup:
        yield start


@pytest.mark.once
def test_the_units_verify_without_a_remark():
    result = analyze("verify", "--recursive-errors=no", SERVICE, SOCKET)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


@pytest.mark.once
def test_the_service_is_well_confined():
    result = analyze("security", "--offline=true", SERVICE)
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", result.stdout)[1]) <= 2.0


@pytest.mark.parametrize("send", [dns.query.udp, dns.query.tcp])
def test_the_query_that_starts_the_service_is_answered(activate, db, send):
    service = activate()
    assert not db.exists()
    assert service.ask("example.com", send).data == ["198.51.100.1"]
    for either in (dns.query.udp, dns.query.tcp):
        assert service.ask("example.com", either).data == ["198.51.100.1"]
    assert json.loads(run("stats", db, "--json").stdout)["queries"]["fresh"] == 2


def test_inherited_sockets_replace_the_configured_address(activate):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        service = activate(f'listen = "127.0.0.1:{taken.getsockname()[1]}"')
        assert service.ask("example.com").data == ["198.51.100.1"]


def test_it_says_when_it_is_ready_and_when_it_stops(activate, db, tmp_path_factory):
    service = activate(notify_address=str(tmp_path_factory.mktemp("n") / "notify"))
    service.ask("example.com")
    assert service.notification() == "READY=1"
    assert "example.com" in run("export", db).stdout
    service.process.send_signal(signal.SIGTERM)
    assert service.notification() == "STOPPING=1"
    assert service.process.wait(PATIENCE) == 0


def test_it_keeps_feeding_the_watchdog(activate):
    service = activate(WATCHDOG_USEC=150_000)
    service.ask("example.com")
    assert sorted(service.notification() for _ in range(6)) == ["READY=1", *["WATCHDOG=1"] * 5]


def test_reload_reads_the_local_data_again(activate, tmp_path):
    hosts = tmp_path / "hosts"
    hosts.write_text("192.0.2.1 printer.lan\n")
    service = activate(f'hosts = "{hosts}"')
    assert service.ask("printer.lan").data == ["192.0.2.1"]
    hosts.write_text("192.0.2.2 printer.lan\n")
    service.reload()
    eventually(lambda: service.ask("printer.lan").data == ["192.0.2.2"])


@pytest.mark.once
def test_reload_says_when_the_configuration_needs_a_restart(serve, tmp_path):
    (config := tmp_path / "dnscache.toml").write_text('min-ttl = 60\nhosts = "hosts"\nprefetch = true')
    (tmp_path / "hosts").touch()
    daemon = serve("--config", config.name, cwd=tmp_path)

    def reload_with(text):
        config.write_text(text)
        start = len(daemon.log)
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_for("reloaded")
        return "\n".join(line for line in daemon.log[start:] if "dnscache.toml" in line)

    assert reload_with('# The same.\nprefetch = true\nmin-ttl = "1m"\nhosts = ["hosts"]') == ""
    said = reload_with('min-ttl = 61\nhosts = "hosts"\ndeny-names = "secret.test"')
    assert set(re.search(r"changed \((.*)\).*restart", said)[1].split(", ")) == {
        "min-ttl",
        "prefetch",
        "deny-names",
    }
    assert "secret" not in said
    assert "not valid TOML" in reload_with("min-ttl")
    assert daemon.ask("example.com").data == ["198.51.100.1"]


@pytest.mark.once
def test_the_example_is_valid_and_agrees_with_the_units():
    assert "is valid" in run("--config", EXAMPLE, "--check").stdout
    example = tomllib.loads(EXAMPLE.read_text())
    assert example["db"] == "/var/lib/" + setting(SERVICE, "Service", "StateDirectory")
    assert {setting(SOCKET, "Socket", key) for key in ("ListenDatagram", "ListenStream")} == {
        example["listen"]
    }


@pytest.mark.once
def test_the_example_is_valid_with_every_setting_switched_on(tmp_path):
    text, switched_on = re.subn(r"(?m)^#(?=[a-z])", "", EXAMPLE.read_text())
    config = tmp_path / "dnscache.toml"
    config.write_text(text)
    assert len(sources.from_file(str(config))) == len(sources.from_file(str(EXAMPLE))) + switched_on > 4
    assert "is valid" in run("--config", config, "--check").stdout
