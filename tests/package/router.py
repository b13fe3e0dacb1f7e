"""A home router that gives out DHCP leases, answers every name, and logs every DNS query that it can see."""

import contextlib
import socket
import struct
import subprocess
import threading

import dns.message

from tests.package.machine import ROUTER_LINK
from tests.support.daemon import run
from tests.support.tools import need_tool

ADDRESS, PRINTER, ANY_SITE = "192.168.1.1", "192.168.1.20", "198.51.100.99"
_DNS_PORTS = (53, 853, 5353, 5355)  # With DNS over TLS, mDNS and LLMNR.
_IPV4, _IPV6, _EVERY_PROTOCOL = 0x0800, 0x86DD, 3


class Router:
    """`names` holds what was asked on the link, whichever server the query was meant for."""

    def __init__(self, link):
        self.names = set()
        self._link = link
        self._is_listening = True

    def listen(self):
        while self._is_listening:
            with contextlib.suppress(TimeoutError):
                packet, (_, protocol, direction, *_) = self._link.recvfrom(65535)
                if protocol in (_IPV4, _IPV6) and direction != socket.PACKET_OUTGOING:
                    self.names.update(_names_in(packet, protocol))

    def stop(self):
        self._is_listening = False


def _names_in(packet, protocol):
    kind, start = (packet[9], (packet[0] & 15) * 4) if protocol == _IPV4 else (packet[6], 40)
    if kind not in (socket.IPPROTO_UDP, socket.IPPROTO_TCP):
        return []
    (port,) = struct.unpack_from("!H", packet, start + 2)
    if port not in _DNS_PORTS:
        return []
    if kind == socket.IPPROTO_TCP:
        return [f"(a connection to port {port})"]
    return [each.name.to_text(True).lower() for each in dns.message.from_wire(packet[start + 8 :]).question]


@contextlib.contextmanager
def router(folder):
    """Serve the link of the machine that has just booted."""
    ip = [need_tool("ip")]
    run("address", "add", f"{ADDRESS}/24", "dev", ROUTER_LINK, command=ip)
    run("link", "set", ROUTER_LINK, "up", command=ip)
    dnsmasq = [
        *(need_tool("dnsmasq"), "--keep-in-foreground", "--conf-file=/dev/null", "--no-resolv", "--no-hosts"),
        *("--bind-interfaces", f"--interface={ROUTER_LINK}", "--except-interface=lo", "--pid-file="),
        *("--dhcp-range=192.168.1.100,192.168.1.199", f"--dhcp-leasefile={folder}/leases", "--no-ping"),
        *(
            "--domain=lan",
            "--local=/lan/",
            f"--host-record=printer.lan,{PRINTER}",
            f"--address=/#/{ANY_SITE}",
        ),
    ]
    link = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
    link.bind((ROUTER_LINK, _EVERY_PROTOCOL))
    link.settimeout(0.2)
    running = Router(link)
    listener = threading.Thread(target=running.listen)
    with link, subprocess.Popen(dnsmasq) as server:
        listener.start()
        try:
            yield running
            assert listener.is_alive()
        finally:
            server.terminate()
            running.stop()
            listener.join()
