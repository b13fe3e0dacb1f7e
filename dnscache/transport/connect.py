"""Put together the transports that keep a connection: TCP, TLS, HTTPS and QUIC."""

from collections.abc import Awaitable, Callable
from functools import partial

from dnscache.errors import UserError, needs_extra
from dnscache.net.endpoint import Address, Endpoint
from dnscache.net.proxy import Proxy
from dnscache.stats import Stats
from dnscache.transport.certificates import load_ca_certificates, tls_context
from dnscache.transport.channel import Listener, Observer, Sent
from dnscache.transport.connection import PROXY_TIMEOUTS, Connection, Timeouts
from dnscache.transport.dial import Dialer, Resolve
from dnscache.transport.reconnect import ReconnectingTransport
from dnscache.transport.stream import SocketConnection, StreamConnection

_Open = Callable[[Dialer, Address], Awaitable[Connection]]


class Connector:
    """Makes transports to one server. Every file and module is loaded on construction. Raises UserError."""

    def __init__(
        self,
        server: Endpoint,
        stats: Stats,
        *,
        proxy: Proxy | None = None,
        ca_file: str | None = None,
        resolve: Resolve | None = None,
        observer: Observer | None = None,
        timeouts: Timeouts | None = None,
    ) -> None:
        if server.scheme == "quic" and proxy:
            if not server.is_loopback:
                raise UserError(
                    f"{server} would bypass the proxy, which carries no QUIC: use tls:// or https://"
                )
            proxy = None
        self._timeouts = timeouts or (PROXY_TIMEOUTS if proxy else Timeouts())
        self._stats = stats
        self._pads = server.scheme != "tcp"
        self._new_dialer = partial(Dialer, server, proxy, resolve, self._timeouts.connect)
        prepare = _over_quic if server.scheme == "quic" else _over_tcp
        self._open = prepare(server, ca_file, self._timeouts, observer)

    def new_transport(self, login: Proxy | None = None) -> ReconnectingTransport:
        """A transport that shares no state with earlier ones. `login` is tried first on the proxy."""
        dialer = self._new_dialer(login)
        connect = partial(dialer.dial, partial(self._open, dialer))
        return ReconnectingTransport(connect, self._timeouts, self._stats, pads=self._pads)


class ConnectionChannel:
    """A channel over a transport that can be replaced as a whole."""

    is_lossy = False

    def __init__(self, new_transport: Callable[[], ReconnectingTransport]) -> None:
        self._new_transport = new_transport
        self._transport = new_transport()
        self.pads = self._transport.pads

    def send(self, query: bytes, listener: Listener) -> Sent:
        """Queue the query for a connection."""
        return self._transport.send(query, listener)

    def start_afresh(self) -> None:
        """Drop every query, connection and thing learned. The queries' listeners are not told."""
        self.close()
        self._transport = self._new_transport()

    def close(self) -> None:
        """Drop the queries and the connections."""
        self._transport.close()


def _over_tcp(server: Endpoint, ca_file: str | None, timeouts: Timeouts, observer: Observer | None) -> _Open:
    kind: type[SocketConnection] = StreamConnection
    context = None
    if server.scheme == "https":
        with needs_extra("https", "https://"):
            from dnscache.transport.https import ALPN, HttpsConnection
        kind, context = HttpsConnection, tls_context(load_ca_certificates(ca_file), ALPN)
    elif server.scheme == "tls":
        context = tls_context(load_ca_certificates(ca_file))
    elif server.scheme != "tcp":
        raise ValueError(f"{server.scheme}:// keeps no connection")
    return lambda dialer, first_hop: kind(server, timeouts, observer).open(dialer, first_hop, context)


def _over_quic(server: Endpoint, ca_file: str | None, timeouts: Timeouts, observer: Observer | None) -> _Open:
    with needs_extra("quic", "quic://"):
        from dnscache.transport.quic import QuicStreams, configure
    settings = configure(server, load_ca_certificates(ca_file), timeouts)
    return lambda _, address: QuicStreams(server, timeouts, observer, settings).open(address)
