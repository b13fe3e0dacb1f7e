"""Bind the listening sockets, and say plainly why that failed."""

import contextlib
import errno
import socket
from collections.abc import Iterable, Sequence

from dnscache.errors import UserError
from dnscache.net.endpoint import Address, Endpoint, format_address
from dnscache.net.networks import as_ip

_BUFFER_SIZE = 4 << 20  # The kernel caps it at net.core.rmem_max or wmem_max, and then doubles it.
_SO_SNDBUFFORCE = 32  # Linux's number, which Python does not name. It lets root pass the cap.
_ANY_PORT_TRIES = 64
_REMEDIES = {
    errno.EADDRINUSE: "the port is in use; stop the program that has it, or choose another port",
    errno.EACCES: "the port is privileged; choose one from 1024 up, use the systemd socket, or start as root",
    errno.EADDRNOTAVAIL: "this machine has no such address; use one of its own, like 127.0.0.1",
}


def bind(address: Address, kind: socket.SocketKind, only_ipv6: bool = False) -> socket.socket:
    """A UDP or TCP socket that listens on the address. Raises UserError."""
    try:
        family, _, _, _, resolved = socket.getaddrinfo(*address, type=kind, flags=socket.AI_NUMERICHOST)[0]
        listening = socket.socket(family, kind)
        try:
            if kind == socket.SOCK_STREAM:
                listening.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if only_ipv6:
                listening.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            listening.bind(resolved)
            if kind == socket.SOCK_STREAM:
                listening.listen(socket.SOMAXCONN)
            else:
                enlarge_buffers(listening)
        except OSError:
            listening.close()
            raise
    except OSError as error:
        protocol = "TCP" if kind == socket.SOCK_STREAM else "UDP"
        cause = _REMEDIES.get(error.errno or 0, error.strerror)
        raise UserError(f"cannot listen on {format_address(address)} ({protocol}): {cause}") from error
    return listening


def enlarge_buffers(udp: socket.socket) -> None:
    """Make room for bursts of queries, and for replies to clients that have left.

    Such a reply stays in the send buffer for the seconds in which the kernel searches the network for the
    client. The kernel holds up to 208 KiB for each address, which is all of a default buffer, and then
    nobody else gets a reply. Even the smallest usual cap gives twice that.

    A size that systemd has set is kept, since we may lack the privilege to match it.
    """
    with socket.socket(udp.family, socket.SOCK_DGRAM) as untouched:
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            if udp.getsockopt(socket.SOL_SOCKET, option) == untouched.getsockopt(socket.SOL_SOCKET, option):
                udp.setsockopt(socket.SOL_SOCKET, option, _BUFFER_SIZE)
                if option == socket.SO_SNDBUF:
                    with contextlib.suppress(OSError):
                        udp.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _BUFFER_SIZE)


def bind_all(addresses: Sequence[Address], with_tcp: bool) -> list[socket.socket]:
    """The sockets for all of LISTEN. `[::]` serves IPv4 too, unless an IPv4 address has its port."""
    ipv4_ports = {port for host, port in addresses if port and ":" not in host}
    return [
        own
        for host, port in addresses
        for own in bind_both((host, port), with_tcp, only_ipv6=host == "::" and port in ipv4_ports)
    ]


def bind_both(address: Address, with_tcp: bool, only_ipv6: bool = False) -> list[socket.socket]:
    """A UDP socket and, if wanted, a TCP one on the same port. Raises UserError."""
    # For port 0 the kernel picks one that is free for UDP, and it may be taken for TCP.
    for _ in range(0 if address[1] else _ANY_PORT_TRIES):
        with contextlib.suppress(UserError):
            return _bind_both_once(address, with_tcp, only_ipv6)
    return _bind_both_once(address, with_tcp, only_ipv6)


def _bind_both_once(address: Address, with_tcp: bool, only_ipv6: bool) -> list[socket.socket]:
    udp = bind(address, socket.SOCK_DGRAM, only_ipv6)
    if not with_tcp:
        return [udp]
    try:
        return [udp, bind((address[0], udp.getsockname()[1]), socket.SOCK_STREAM, only_ipv6)]
    except UserError:
        udp.close()
        raise


def refuse_loop(listening: Iterable[Address], upstreams: Iterable[Endpoint]) -> None:
    """Raise UserError if a query to one of the upstreams would come back to us."""
    for upstream in upstreams:
        if receives(listening, upstream.host, upstream.port):
            raise UserError(
                f"the upstream {upstream} is where dnscache itself listens: name another server, "
                "such as Tor's DNSPort on 127.0.0.1:9053"
            )


def receives(listening: Iterable[Address], host: str, port: int) -> bool:
    """Whether what is sent there comes to one of these addresses. A host name is not looked up."""
    return as_ip(host) is not None and any(port == own[1] and _covers(own[0], host) for own in listening)


def _covers(listen_host: str, host: str) -> bool:
    """Whether a socket that listens on `listen_host` receives what is sent to `host`."""
    listen_ip = as_ip(listen_host)
    if listen_ip is None or not listen_ip.is_unspecified or (":" in host and listen_ip.version == 4):
        return listen_ip == as_ip(host)
    return is_own_address(host)


def is_own_address(host: str) -> bool:
    """Whether this machine has the address. Nothing is sent.

    Trying to bind it would prove nothing, since ip_nonlocal_bind allows any address.
    """
    host = host.removeprefix("::ffff:") if "." in host else host
    try:
        if ":" not in host:
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
                # This option takes only an address of one of our interfaces.
                probe.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(host))
                return True
        address = socket.getaddrinfo(host, 53, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST)[0][4]
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            probe.connect(address)  # The source for an address of our own is that very address.
            return bool(probe.getsockname()[0] == address[0])
    except OSError:
        return False
