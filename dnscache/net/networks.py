"""IP addresses, and sets of networks that are quick to test against the addresses in records."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

Network = IPv4Network | IPv6Network

# Tor makes up addresses in these ranges for .onion names. A mapping dies with Tor, so none is stored.
VIRTUAL_RANGES = ("127.192.0.0/10", "fe80::/10")

_MAPPED_IPV4 = bytes(10) + b"\xff\xff"


class Networks:
    """Supports `packed_address in networks`. An IPv4-mapped address counts as its IPv4 address."""

    def __init__(self, networks: Iterable[Network | str] = ()) -> None:
        self.members = tuple(ip_network(network) for network in networks)
        self._ranges: dict[int, list[tuple[bytes, bytes]]] = {4: [], 16: []}
        self._first_bytes = {_MAPPED_IPV4[0]}  # An address that starts with another is ruled out at once.
        for network in self.members:
            first, last = network.network_address.packed, network.broadcast_address.packed
            self._ranges[len(first)].append((first, last))
            self._first_bytes.update(range(first[0], last[0] + 1))

    def __contains__(self, packed: bytes) -> bool:
        if packed[0] not in self._first_bytes:
            return False
        for first, last in self._ranges[len(packed)]:
            if first <= packed <= last:
                return True
        return packed.startswith(_MAPPED_IPV4) and packed[12:] in self


# Not `ipaddress.is_private`, which counts the documentation ranges and leaves out 100.64.0.0/10.
PRIVATE = Networks(
    (
        *("0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16"),
        *("172.16.0.0/12", "192.168.0.0/16", "::/127", "fc00::/7", "fe80::/10"),
    )
)


def as_ip(text: str) -> IPv4Address | IPv6Address | None:
    """The address, with an IPv4-mapped one as IPv4, or None if the text is no IP address."""
    try:
        ip = ip_address(text)
    except ValueError:
        return None
    return ip.ipv4_mapped or ip if isinstance(ip, IPv6Address) else ip
