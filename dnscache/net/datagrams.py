"""Send one datagram, from the address that its receiver expects."""

import socket
from typing import Any

IP_PKTINFO = 8  # Linux's number; Python names it only from 3.12 on.
_SEND_TRIES = 8
_UNSET = bytes(4)


def send(own: socket.socket, packet: bytes, receiver: Any, info: bytes | None = None) -> OSError | None:
    """Send a datagram, from the address in the packet info if there is one. Returns the error, if any.

    When an earlier datagram was refused, Linux fails the socket's next call instead of carrying it out,
    whoever that call is for. So a send that fails is tried again.
    """
    tries = 0
    while True:
        try:
            if info:
                own.sendmsg([packet], [_source_control(own, info)], 0, receiver)
            else:
                own.sendto(packet, receiver)
        except OSError as error:
            tries += 1
            if tries == _SEND_TRIES or isinstance(error, BlockingIOError):
                return error.with_traceback(None)
        else:
            return None


def _source_control(own: socket.socket, info: bytes) -> tuple[int, int, bytes]:
    """Reply from the address that was asked. Routing picks the interface, unless it is link-local."""
    if own.family == socket.AF_INET:
        # The info holds an interface, our address and the packet's destination. Only the last is filled in
        # for a query that came before we asked for the info, as the one that makes systemd start us does.
        source = info[8:] if info[4:8] == _UNSET else info[4:8]
        return socket.IPPROTO_IP, IP_PKTINFO, _UNSET + source + _UNSET
    is_link_local = info[0] == 0xFE and info[1] & 0xC0 == 0x80
    return socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, info if is_link_local else info[:16] + _UNSET
