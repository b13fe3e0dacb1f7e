"""A newly booted Debian in systemd-nspawn, whose only link leads to the network namespace of the tests."""

import contextlib
import hashlib
import platform
import shutil
import socket
import subprocess
from pathlib import Path

from tests.support.daemon import eventually
from tests.support.tools import ROOT, need_tool

INSTALLED = "bind9-dnsutils,ca-certificates,dbus,dnsmasq-base,iproute2,man-db,python3,systemd-sysv,tor"
# Only downloaded, so that each test installs those that it wants.
DOWNLOADED = "dhcpcd-base dnsmasq isc-dhcp-client libnss-resolve network-manager systemd-resolved"
ROUTER_LINK = "lan0"


def base_system():
    """The files of the system. They are kept for the next run, since making them takes minutes."""
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    base = ROOT / "build/debian-base"
    recipe = hashlib.sha256(f"{release} {INSTALLED} {DOWNLOADED}".encode()).hexdigest()
    if not (base / recipe).exists():
        shutil.rmtree(base, ignore_errors=True)
        base.mkdir(parents=True)
        debootstrap = [need_tool("debootstrap"), "--variant=minbase", f"--include={INSTALLED}"]
        subprocess.run([*debootstrap, release, base], check=True)
        download = (
            f"apt-get update && apt-get install -y --download-only --no-install-recommends {DOWNLOADED}"
        )
        subprocess.run([need_tool("chroot"), base, "sh", "-c", download], check=True)
        # Tor starts only when a test has told it of the private network.
        (base / "etc/systemd/system/multi-user.target.wants/tor.service").unlink()
        (base / "etc/hostname").write_text("laptop\n")
        (base / "etc/hosts").write_text("127.0.0.1 localhost\n127.0.1.1 laptop\n")
        (base / "etc/resolv.conf").write_text("")
        (base / "etc/apt/apt.conf.d/unattended").write_text(
            'APT::Get::Assume-Yes "true"; APT::Install-Recommends "false"; Dpkg::Use-Pty "0";\n'
        )
        (base / recipe).touch()
    return base


class Machine:
    def __init__(self, init):
        self._init = init

    def attempt(self, script, text=None):
        """Run shell commands as root, up to the first that fails. Both outputs are in `stdout`."""
        enter = [need_tool("nsenter"), "--all", f"--target={self._init}", "bash", "-ec", script]
        variables = {"PATH": "/usr/sbin:/usr/bin", "DEBIAN_FRONTEND": "noninteractive"}
        streams = {"input": text or "", "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.run(enter, env=variables, text=True, timeout=180, **streams)

    def run(self, script, text=None):
        result = self.attempt(script, text)
        assert result.returncode == 0, f"{script}\n{result.stdout}"
        return result.stdout.strip()

    def succeeds(self, script):
        return self.attempt(script).returncode == 0

    def wait_until(self, script):
        eventually(lambda: self.succeeds(script), 90)

    def write(self, path, text):
        self.run(f"mkdir -p {Path(path).parent}; cat >{path}", text)


@contextlib.contextmanager
def boot(base):
    """What the machine writes is lost afterwards. It sees the built package in /dist."""
    assert ROUTER_LINK not in dict(socket.if_nameindex()).values()
    command = [
        *(need_tool("systemd-nspawn"), "--quiet", f"--directory={base}", "--volatile=overlay"),
        *(f"--network-veth-extra={ROUTER_LINK}:eth0", f"--bind-ro={ROOT}/dist:/dist", "--resolv-conf=off"),
        *("--register=no", "--keep-unit", "--link-journal=no", "--console=passive", "--boot"),
    ]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as container:
        try:
            machine = Machine(eventually(lambda: _init_of(container)))
            machine.wait_until("systemctl is-active multi-user.target")
            yield machine
        finally:
            container.terminate()
    eventually(lambda: ROUTER_LINK not in dict(socket.if_nameindex()).values())


def _init_of(container):
    """The process ID of the container's systemd, once that runs."""
    assert container.poll() is None, "the container did not start"
    with contextlib.suppress(OSError):
        for child in Path(f"/proc/{container.pid}/task/{container.pid}/children").read_text().split():
            if Path(f"/proc/{child}/comm").read_text() == "systemd\n":
                return child
    return None
