"""Import and export in this process, on a store in memory."""

import io
from collections import Counter

from dnscache.cache.cache import Cache
from dnscache.cache.policy import Policy
from dnscache.errors import UserError
from dnscache.formats import imported, listing
from dnscache.formats.importing import read_entries
from dnscache.formats.packet_cache.writer import Export
from dnscache.formats.records import data_to_text
from dnscache.store.bounded import BoundedStore
from dnscache.wire import codes, names
from tests.support.world import EPOCH, DictStore


class Imported:
    def __init__(self, data=None, **policy):
        self.store = BoundedStore(DictStore())
        self.cache = Cache(self.store, Policy(**policy))
        self.warnings = []
        self.outcomes = None if data is None else self.add(data)

    def add(self, data, overwrite=False, strict=False, **details):
        def warn(text):
            if strict:
                raise UserError(text)
            self.warnings.append(text)

        file = io.BytesIO(data.encode() if isinstance(data, str) else data)
        batches = read_entries(file, "file", warn, EPOCH, **details).batches()
        return sum((imported.apply_all(self.cache, batch, overwrite, EPOCH) for batch in batches), Counter())

    def entries(self):
        found = listing.answers(self.store, self.cache.policy)
        return {f"{names.to_text(q.name)} {codes.type_name(q.type)}": entry for q, entry in found}

    def answers(self):
        return {
            key: [data_to_text(r.type, r.data) for r in entry.answers]
            for key, entry in self.entries().items()
        }

    def export(self):
        Export(self.store, self.cache.policy).write(file := io.BytesIO())
        return file.getvalue()
