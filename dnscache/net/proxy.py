"""The address of a SOCKS5 proxy."""

from dataclasses import dataclass, field
from urllib.parse import unquote

from dnscache.net.endpoint import Address, format_address, parse_endpoint, split_host_port

_FORM = "write it like socks5://127.0.0.1:9050 or socks5://USER:PASSWORD@HOST:PORT"
MAX_CREDENTIAL_SIZE = 255  # RFC 1929 counts it in one byte.


@dataclass(frozen=True)
class Proxy:
    """A SOCKS5 proxy. Neither `str` nor `repr` shows its password."""

    host: str  # An IP address, or a host name in ASCII.
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return f"socks5://{format_address((self.host, self.port))}"


def parse_proxy(text: str) -> Proxy:
    """`socks5://[USER:PASS@]HOST:PORT`. Raises ValueError, which never quotes the text."""
    scheme, _, rest = text.partition("://")
    if scheme.lower() not in ("socks5", "socks5h"):
        raise ValueError(f"the proxy must be a SOCKS5 one: {_FORM}")
    credentials, at, address = rest.rpartition("@")
    try:
        host, port = _parse_server(address.removesuffix("/"))
    except ValueError:
        # Where the @ was forgotten, the password is part of what failed to parse.
        raise ValueError(f"the proxy needs a host and a port: {_FORM}") from None
    if not at:
        return Proxy(host, port)
    username, _, password = (unquote(part) for part in credentials.partition(":"))
    if not all(part.isascii() and 0 < len(part) <= MAX_CREDENTIAL_SIZE for part in (username, password)):
        raise ValueError(
            f"the proxy's user name and password must each be 1 to {MAX_CREDENTIAL_SIZE} ASCII characters"
        )
    return Proxy(host, port, username, password)


def _parse_server(text: str) -> Address:
    _, port = split_host_port(text, default_port=0)
    server = parse_endpoint(f"tcp://{text}")
    if server.port != port:
        raise ValueError("no port")
    return "127.0.0.1" if server.host == "localhost" else server.host, port
