"""What the cache needs of a store."""

from collections.abc import Iterable
from typing import Protocol


class Store(Protocol):
    """Where answers are kept: a map of bytes to bytes. Calls come from the event loop, so be quick."""

    def get(self, key: bytes, /) -> bytes | None:
        """The value, or None if the key is not there."""

    def put(self, key: bytes, value: bytes, /) -> None:
        """Store the value, in place of any earlier one."""

    def delete(self, key: bytes, /) -> None:
        """Remove the key. One that is not there is no error."""

    def items(self) -> Iterable[tuple[bytes, bytes]]:
        """Every key and value, in any order. Answering queries never needs this."""
