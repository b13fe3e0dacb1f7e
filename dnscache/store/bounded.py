"""Bound a caller's store, which knows nothing of use. LevelDB has an order of its own, on disk."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator

from dnscache.store import keys, record
from dnscache.store.protocol import Store


class BoundedStore:
    """A `Store` that passes everything through, and after `resize` drops the longest unused entries.

    Some databases return a bytearray or a memoryview. The cache, above all when compiled, takes only bytes.
    """

    def __init__(self, store: Store, on_evict: Callable[[bytes], None] = lambda key: None) -> None:
        self._store = store
        self._on_evict = on_evict
        self._limit: int | None = None
        self._order: OrderedDict[bytes, None] = OrderedDict()

    def resize(self, limit: int, recently_used: Iterable[bytes]) -> None:
        """Keep at most this many entries. The first call orders them by age, and the recently used last."""
        if self._limit is None:
            times = {
                key: record.newest_time(key, value) for key, value in self.items() if keys.is_entry_key(key)
            }
            self._order = OrderedDict.fromkeys(sorted(times, key=times.__getitem__))
            for key in recently_used:
                self.touch(key)
        self._limit = limit
        self._trim(limit)

    def get(self, key: bytes) -> bytes | None:
        """The value. Reading does not count as a use."""
        value = self._store.get(key)
        return None if value is None else bytes(value)

    def put(self, key: bytes, value: bytes) -> None:
        """Store the value, and first make room for it."""
        if self._limit is not None and keys.is_entry_key(key):
            self._order.pop(key, None)
            self._trim(self._limit - 1)
            self._order[key] = None
        self._store.put(key, value)

    def delete(self, key: bytes) -> None:
        """Delete the record, if there is one."""
        self._order.pop(key, None)
        self._store.delete(key)

    def touch(self, key: bytes) -> None:
        """Make the entry the last to be dropped."""
        if key in self._order:
            self._order.move_to_end(key)

    def items(self) -> Iterable[tuple[bytes, bytes]]:
        """Every key and value."""
        return ((bytes(key), bytes(value)) for key, value in self._store.items())

    def scan(self, key_range: tuple[bytes, bytes | None]) -> Iterator[tuple[bytes, bytes]]:
        """The records from one key up to another, in order."""
        start, stop = key_range
        return iter(
            sorted(item for item in self.items() if start <= item[0] and (stop is None or item[0] < stop))
        )

    def _trim(self, limit: int) -> None:
        while len(self._order) > limit:
            self.delete(key := next(iter(self._order)))
            self._on_evict(key)
