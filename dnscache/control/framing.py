import cbor2

from dnscache.store.leveldb.folder import CONTROL_SOCKET

LENGTH_SIZE = 4


def frame(value: object) -> bytes:
    data = cbor2.dumps(value)
    return len(data).to_bytes(LENGTH_SIZE) + data


def socket_path(folder_descriptor: int) -> str:
    """Through the open folder, because the path of a Unix socket can have only 107 bytes."""
    return f"/proc/self/fd/{folder_descriptor}/{CONTROL_SOCKET}"
