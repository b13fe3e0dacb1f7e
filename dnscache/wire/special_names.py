"""Names that the standards keep out of the public DNS."""

from dnscache.wire import names

LOCALHOST = names.from_text("localhost")  # RFC 6761
INVALID = names.from_text("invalid")  # RFC 6761
RESOLVER_ARPA = names.from_text("resolver.arpa")  # RFC 9462

# RFC 7686, RFC 6762, RFC 8375, and the name that ICANN has reserved for private networks.
_PRIVATE_DOMAINS = ("onion", "local", "home.arpa", "internal")
# The reverse zones of RFC 6303, and of RFC 7793 for 100.64.0.0/10.
_PRIVATE_IPV4 = (
    *("0", "10", "127", "254.169", "168.192", "2.0.192", "100.51.198", "113.0.203", "255.255.255.255"),
    *(f"{number}.172" for number in range(16, 32)),
    *(f"{number}.100" for number in range(64, 128)),
)
_PRIVATE_IPV6 = ("0" * 32, "0" * 31 + "1", "fd", "fe8", "fe9", "fea", "feb", "20010db8")

_PRIVATE = frozenset(
    names.from_text(text)
    for text in (
        *_PRIVATE_DOMAINS,
        *(f"{labels}.in-addr.arpa" for labels in _PRIVATE_IPV4),
        *(f"{'.'.join(reversed(digits))}.ip6.arpa" for digits in _PRIVATE_IPV6),
    )
)
_PRIVATE_ENDINGS = tuple({list(names.suffixes(name))[-2] for name in _PRIVATE})


def is_private(name: bytes) -> bool:
    """Whether this lower-case name has a meaning only on one network, or only in Tor."""
    return name.endswith(_PRIVATE_ENDINGS) and names.longest_suffix(name, _PRIVATE) is not None
