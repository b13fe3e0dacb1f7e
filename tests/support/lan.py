"""Another machine, on a cable to the test's network namespace."""

import ctypes
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from tests.support.daemon import PATIENCE
from tests.support.tools import need_tool

CLONE_NEWNET = 0x40000000


def ip(words):
    subprocess.run([need_tool("ip"), *words.split()], check=True)


def add_address(address, device):
    """`nodad` makes an IPv6 address usable at once."""
    ip(f"address add {address} dev {device} {'nodad' if ':' in address else ''}")


def udp_socket(host, port=0):
    own = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    own.settimeout(PATIENCE)
    own.bind((host, port))
    return own


class Neighbour(ExitStack):
    """The cable is `lan` at both ends. Use it only inside the `namespace` fixture."""

    def __init__(self, ours, theirs):
        super().__init__()
        # A network namespace belongs to a thread, so one thread plays the other machine.
        self._thread = self.enter_context(ThreadPoolExecutor(1))
        assert self.run(ctypes.CDLL(None).unshare, CLONE_NEWNET) == 0
        ip(f"link add lan type veth peer name lan netns {self.run(threading.get_native_id)}")
        self.callback(ip, "link delete lan")
        _plug_in(ours)
        self.run(_plug_in, theirs)

    def run(self, function, *arguments, **details):
        return self._thread.submit(function, *arguments, **details).result()

    def udp_socket(self, host):
        return self.enter_context(self.run(udp_socket, host))


def _plug_in(addresses):
    ip("link set lan up")
    for address in addresses:
        add_address(address, "lan")
