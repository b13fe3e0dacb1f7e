"""Messages on a stream, where each has its length in front (RFC 1035, section 4.2.2)."""


def frame(message: bytes) -> bytes:
    """The message with its length in front."""
    return len(message).to_bytes(2) + message


def has_frame(buffer: bytearray) -> bool:
    """Whether the buffer begins with a complete message."""
    return len(buffer) >= 2 + int.from_bytes(buffer[:2])


def take_frame(buffer: bytearray) -> bytes | None:
    """Remove the first message from the buffer, if it is complete."""
    if not has_frame(buffer):
        return None
    end = 2 + int.from_bytes(buffer[:2])
    message = bytes(buffer[2:end])
    del buffer[:end]
    return message
