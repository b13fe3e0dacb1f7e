"""Hold a long run of items until it is known to be complete."""

import heapq
import marshal
import zlib
from collections.abc import Iterator
from itertools import chain, islice
from operator import itemgetter
from typing import Any

BATCH = 100
RUN = 10_000
_MERGED_BATCH = 240  # Each batch of an import costs a request and a write to the disk.

_key = itemgetter(0)


class Spool:
    """A list of plain values, compressed in memory, since a temporary file would leave names on a disk."""

    def __init__(self) -> None:
        self._packed: list[bytes] = []
        self._open: list[Any] = []

    def __len__(self) -> int:
        return len(self._packed) * BATCH + len(self._open)

    def add(self, item: object) -> None:
        """Append one item."""
        self._open.append(item)
        if len(self._open) == BATCH:
            self._packed.append(zlib.compress(marshal.dumps(self._open), 1))
            self._open = []

    def batches(self) -> Iterator[list[Any]]:
        """Yield the items in order, a few at a time."""
        for packed in self._packed:
            yield marshal.loads(zlib.decompress(packed))
        if self._open:
            yield self._open


class SortedSpool:
    """Gives its items in the order of their keys, and those with equal keys as they came."""

    def __init__(self, keyed_items: Iterator[tuple[bytes, object]]) -> None:
        self._runs: list[Spool] = []
        while run := sorted(islice(keyed_items, RUN), key=_key):
            self._runs.append(spool := Spool())
            for keyed_item in run:
                spool.add(keyed_item)

    def __len__(self) -> int:
        return sum(map(len, self._runs))

    def batches(self) -> Iterator[list[Any]]:
        """Yield the items in order, a few at a time."""
        merged = heapq.merge(*(chain.from_iterable(run.batches()) for run in self._runs), key=_key)
        while batch := [item for _, item in islice(merged, _MERGED_BATCH)]:
            yield batch
