"""How a command reaches the daemon: CBOR after a four-byte length, over a socket in the database folder."""

import os
import socket

import cbor2

from dnscache.store.leveldb.contents import CONTROL_SOCKET

LENGTH_SIZE = 4


def frame(value: object) -> bytes:
    """A request or a response as it is sent."""
    data = cbor2.dumps(value)
    return len(data).to_bytes(LENGTH_SIZE) + data


def socket_path(folder_descriptor: int) -> str:
    """A path through the open folder, because that of a Unix socket can have only 107 bytes."""
    return f"/proc/self/fd/{folder_descriptor}/{CONTROL_SOCKET}"


def connect(path: str, timeout: float | None = None) -> socket.socket | None:
    """A connection to the daemon that has this folder, or None if there is no daemon."""
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.settimeout(timeout)
        connection.connect(socket_path(descriptor))
    except OSError as error:
        connection.close()
        if isinstance(error, FileNotFoundError | ConnectionRefusedError):
            return None
        raise
    finally:
        os.close(descriptor)
    return connection
