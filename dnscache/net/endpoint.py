"""The addresses that people write: where to listen, and which upstream to ask."""

import re
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

from dnscache.net.networks import as_ip
from dnscache.wire import names

Address = tuple[str, int]

_DEFAULT_PORTS = {"udp": 53, "tcp": 53, "tls": 853, "https": 443, "quic": 853}
# Such as {?dns}. A POST request gives the variables no values, so they vanish (RFC 8484, section 4.1).
_TEMPLATE_VARIABLES = re.compile(r"\{[?&/]?[\w,*]+\}")


@dataclass(frozen=True)
class Endpoint:
    """One upstream server."""

    scheme: str  # udp, tcp, tls, https or quic
    host: str  # An IP address, or a host name in ASCII.
    port: int
    tls_name: str = ""  # What its certificate must say.
    path: str = ""  # For https, with any query string.

    @property
    def ip(self) -> IPv4Address | IPv6Address | None:
        """The host's address, or None if it is given by name."""
        return as_ip(self.host)

    @property
    def is_loopback(self) -> bool:
        """Whether the host is given as a loopback address."""
        return self.ip is not None and self.ip.is_loopback

    def __str__(self) -> str:
        address = format_address((self.host, self.port))
        return address if self.scheme == "udp" and self.ip else f"{self.scheme}://{address}{self.path}"


def format_address(address: Address) -> str:
    """`127.0.0.1:53` or `[::1]:53`."""
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def reachable_host(listen_host: str) -> str:
    """Where this machine reaches a socket that listens on this host, which may be a wildcard."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listen_host, listen_host)


def quoted_address(text: str) -> str:
    """Quote a server's address for an error message, without anything that could be a password."""
    scheme = match[0] if (match := re.match(r"\w+://", text)) else ""
    rest = text.removeprefix(scheme)
    if "@" in rest:
        rest = "***@" + rest.rpartition("@")[2]
    elif not rest.startswith("[") and as_ip(rest) is None:
        # If the @ and the host were left out, a password stands where the port should.
        rest = re.sub(r":(?![0-9]{1,5}([/#]|$)).+", ":***", rest, flags=re.DOTALL)
    return repr(scheme + rest)


def parse_address(text: str, default_port: int = 53) -> Address:
    """`127.0.0.1:53`, `[::1]:53` or a bare IP. Raises ValueError."""
    host, port = split_host_port(text, default_port)
    if as_ip(host) is None:
        raise ValueError(
            f"{quoted_address(text)} is not an IP address: write it like 127.0.0.1:53 or [::1]:53"
        )
    return host, port


def parse_endpoints(text: str) -> tuple[Endpoint, ...]:
    """A comma-separated list. Raises ValueError."""
    _refuse_credentials(text)  # Before the split, since a password may hold a comma.
    return tuple(parse_endpoint(part.strip()) for part in _TEMPLATE_VARIABLES.sub("", text).split(","))


def parse_endpoint(text: str) -> Endpoint:
    """`IP[:PORT]` or `SCHEME://HOST[:PORT][/PATH][#NAME]`. Raises ValueError."""
    _refuse_credentials(text)
    scheme, separator, rest = _TEMPLATE_VARIABLES.sub("", text).partition("://")
    if not separator:
        endpoint = Endpoint("udp", *parse_address(text))
    else:
        endpoint = _parse_url(text, scheme.lower(), rest)
    if endpoint.port == 0 or (endpoint.ip and endpoint.ip.is_unspecified):
        raise ValueError(f"{quoted_address(text)} names no server: write it like 127.0.0.1:9053")
    return endpoint


def split_host_port(text: str, default_port: int) -> Address:
    """Split `HOST[:PORT]`, in which an IPv6 address may have brackets. Raises ValueError."""
    host, port = text, str(default_port)
    if text.startswith("[") and text.endswith("]"):
        host = text[1:-1]
    elif text.startswith("[") and "]:" in text:
        host, port = text[1:].split("]:", 1)
    elif text.count(":") == 1:
        host, port = text.split(":")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 65536):
        raise ValueError(
            f"{quoted_address(text)} has a bad port: write a number up to 65535, like 127.0.0.1:53"
        )
    ip = as_ip(host)
    return host if ip is None else str(ip), int(port)


def _refuse_credentials(text: str) -> None:
    if re.search(r"(^|://)[^/]*@", text):
        raise ValueError(f"{quoted_address(text)} has a user name or password, which only --proxy takes")


def _parse_url(text: str, scheme: str, rest: str) -> Endpoint:
    if scheme not in _DEFAULT_PORTS:
        raise ValueError(
            f"{quoted_address(text)} has an unknown scheme: use one of {', '.join(_DEFAULT_PORTS)}"
        )
    rest, _, tls_name = rest.partition("#")
    authority, _, path = rest.partition("/")
    if path and scheme != "https":
        raise ValueError(f"{quoted_address(text)} has a path, which only https:// takes")
    if not path.isascii() or not path.isprintable() or " " in path:
        raise ValueError(f"{quoted_address(text)} has a path with characters that must be percent-encoded")
    host, port = split_host_port(authority, _DEFAULT_PORTS[scheme])
    host = _host_name(host)
    if scheme in ("udp", "tcp"):
        if tls_name:
            raise ValueError(
                f"{quoted_address(text)} names a certificate, but {scheme}:// is not encrypted: use tls://"
            )
        return Endpoint(scheme, host, port)
    path = f"/{path or 'dns-query'}" if scheme == "https" else ""
    return Endpoint(scheme, host, port, _host_name(tls_name or host), path)


def _host_name(text: str) -> str:
    if as_ip(text) is not None:
        return text
    name = "" if ":" in text else names.to_text(names.from_text(text).lower())
    if not name.replace("-", "").replace("_", "").replace(".", "").isalnum():
        raise ValueError(f"{quoted_address(text)} is neither an IP address nor a host name")
    return name
