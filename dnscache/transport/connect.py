"""Open the transports that keep a connection: TCP, TLS, HTTPS and QUIC."""

from typing import Protocol

from dnscache.errors import UserError, needs_extra
from dnscache.transport.certificates import load_authorities, tls_context
from dnscache.transport.connection import PROXY_TIMEOUTS, Timeouts
from dnscache.transport.dial import Dialer, Resolve
from dnscache.transport.endpoint import Endpoint
from dnscache.transport.protocol import Observer, Upstream
from dnscache.transport.proxy import Proxy
from dnscache.transport.reconnect import Connect, ReconnectingTransport
from dnscache.transport.stream import SocketConnection, StreamConnection


class Transport(Upstream, Protocol):
    def close(self) -> None:
        """Drop the connection. Exchanges under way, and later ones, raise OSError."""
        ...


def open_transport(
    endpoint: Endpoint,
    *,
    proxy: Proxy | None = None,
    circuit: int = 0,
    ca_file: str | None = None,
    resolve: Resolve | None = None,
    observer: Observer | None = None,
    timeouts: Timeouts | None = None,
) -> Transport:
    """Load all that the transport needs, or raise UserError. It connects on the first exchange."""
    if endpoint.scheme == "quic" and proxy:
        if not endpoint.is_loopback:
            raise UserError(
                f"{endpoint} would bypass the proxy, which carries no QUIC: use tls:// or https://"
            )
        proxy = None
    timeouts = timeouts or (PROXY_TIMEOUTS if proxy else Timeouts())
    dialer = Dialer(endpoint, proxy, circuit, resolve, timeouts.connect)
    connector = _over_quic if endpoint.scheme == "quic" else _over_tcp
    connect = connector(endpoint, dialer, ca_file, timeouts, observer)
    return ReconnectingTransport(connect, timeouts, pads=endpoint.scheme != "tcp")


def _over_tcp(
    server: Endpoint, dialer: Dialer, ca_file: str | None, timeouts: Timeouts, observer: Observer | None
) -> Connect:
    kind: type[SocketConnection] = StreamConnection
    context = None
    if server.scheme == "https":
        with needs_extra("https", "https://"):
            from dnscache.transport.https import ALPN, HttpsConnection
        kind, context = HttpsConnection, tls_context(load_authorities(ca_file), ALPN)
    elif server.scheme == "tls":
        context = tls_context(load_authorities(ca_file))
    elif server.scheme != "tcp":
        raise ValueError(f"{server.scheme}:// keeps no connection")
    return lambda: dialer.dial(lambda hop: kind(server, timeouts, observer).open(dialer, hop, context))


def _over_quic(
    server: Endpoint, dialer: Dialer, ca_file: str | None, timeouts: Timeouts, observer: Observer | None
) -> Connect:
    with needs_extra("quic", "quic://"):
        from dnscache.transport.quic import QuicStreams, configure
    settings = configure(server, load_authorities(ca_file), timeouts)
    return lambda: dialer.dial(lambda hop: QuicStreams(server, timeouts, observer, settings).open(hop))
