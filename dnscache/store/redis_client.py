"""Make a redis-py client from a URL, and put its errors into words that quote no password or name."""

import contextlib
import math
import os
import socket
import ssl
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from redis import exceptions
from redis.asyncio import Redis, SSLConnection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError, ResponseError

from dnscache.errors import UserError

CALL_TIMEOUT = 1.0
# The kernel notices a dead connection within 30 seconds, without waking an idle daemon.
_KEEPALIVE = {"TCP_KEEPIDLE": 15, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}

# redis-py takes any of its keywords from a URL, also those that need a Python object and fail much later.
_TIMEOUTS = ("socket_timeout", "socket_connect_timeout")
_PARAMETERS = (
    *("db", "username", "password", "client_name", "protocol", *_TIMEOUTS, "socket_keepalive"),
    *("host", "port", "path", "lib_name", "lib_version"),
)
# These say how a program wants its replies and connections. The URL may be shared with such a program.
_IGNORED = (
    *("decode_responses", "encoding", "encoding_errors", "legacy_responses", "socket_read_size"),
    *("max_connections", "health_check_interval", "retry_on_timeout", "retry_on_error"),
)

_CLUSTER_REMEDY = (
    "give --shared-prefix a hash tag such as '{dnscache}:', and use the Cluster node that holds it"
)
_REMEDIES = {
    exceptions.NoPermissionError: "give its user the ACL rules ~PREFIX* &PREFIXflush "
    "+mget +set +del +scan +@transaction +publish +subscribe",
    exceptions.ReadOnlyError: "it is a replica, so point --shared-cache at the primary",
    exceptions.OutOfMemoryError: "it is full, so raise maxmemory or set maxmemory-policy to volatile-lru",
    exceptions.ClusterCrossSlotError: _CLUSTER_REMEDY,
    exceptions.MovedError: _CLUSTER_REMEDY,
    exceptions.AskError: _CLUSTER_REMEDY,
    exceptions.ClusterDownError: _CLUSTER_REMEDY,
}


def new_client(url: str) -> Redis:
    """A client that has not connected yet. Raises UserError."""
    options: dict[str, Any] = {"socket_timeout": CALL_TIMEOUT, "socket_connect_timeout": CALL_TIMEOUT}
    try:
        parts = urlsplit(url)
        if parts.scheme != "unix":
            if "@" in parts.path + parts.fragment:
                raise ValueError("a part of the password would be taken for the host and port")
            timers = {
                getattr(socket, name): value for name, value in _KEEPALIVE.items() if hasattr(socket, name)
            }
            options |= {"socket_keepalive": True, "socket_keepalive_options": timers}
        url = url.replace(f"?{parts.query}", f"?{_checked(parts.query)}", 1)
        client: Redis = Redis.from_url(url, retry=Retry(NoBackoff(), 0), **options)
        connection = client.connection_pool.make_connection()  # This finds bad values.
        if isinstance(connection, SSLConnection):
            with contextlib.suppress(OSError):  # A missing file costs only the sharing, and is logged then.
                connection.ssl_context.get()
    except (RedisError, OverflowError, TypeError, ValueError):
        # The library's message may quote a part of the password.
        raise UserError(
            "--shared-cache: write it like redis://[[USER]:PASSWORD@]HOST[:PORT][/NUMBER], "
            "with a password's punctuation percent-encoded, and a valid value for each parameter after '?'"
        ) from None
    return client


def _checked(query: str) -> str:
    """The URL's parameters, less the ignored ones. An error quotes none: it could be part of a password."""
    kept = [(name, value) for name, value in parse_qsl(query) if name not in _IGNORED]
    for name, value in kept:
        if name not in _PARAMETERS and not name.startswith("ssl_"):
            raise UserError(
                f"--shared-cache: after '?' the URL takes only {', '.join(_PARAMETERS)} and ssl_*; "
                "a password's punctuation must be percent-encoded"
            )
        if name in _TIMEOUTS and not 0 < float(value) < math.inf:
            raise UserError(f"--shared-cache: {name} must be more than 0 seconds")
    return urlencode(kept)


def describe_failure(error: BaseException) -> str:
    """Why a connection failed."""
    if isinstance(error, exceptions.AuthenticationError):
        return "it did not accept the user name and password"
    if isinstance(error, ResponseError):
        return "it refused the login or the database number (a Cluster has only database 0)"
    if isinstance(error, TimeoutError | exceptions.TimeoutError):
        return "it does not answer"
    cause = error.__context__ if isinstance(error, RedisError) else error
    if isinstance(cause, ssl.SSLError | socket.gaierror):
        return str(cause)
    if isinstance(cause, OSError) and cause.errno:
        return os.strerror(cause.errno)
    return "it closed the connection, or is not ready"


def remedy_for(error: ResponseError, prefix: str) -> str:
    """What to do about a command that Redis has refused."""
    remedy = _REMEDIES.get(type(error), "see that it is healthy and has no command disabled")
    return remedy.replace("PREFIX", prefix)
