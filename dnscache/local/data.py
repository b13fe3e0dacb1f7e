"""Records from hosts and zone files. They never expire, and their names never reach the upstream."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from dnscache.cache.extract import MAX_ALIASES
from dnscache.local.rules import BlockRules
from dnscache.text.units import DEFAULT_TTL
from dnscache.wire import codes
from dnscache.wire.codes import ANY, CNAME, DNAME, IN, NOERROR, NSEC, NXDOMAIN, RRSIG, SERVFAIL, SOA
from dnscache.wire.message import Question, Record
from dnscache.wire.names import MAX_NAME_SIZE, ROOT, WILDCARD, longest_suffix, parent, suffixes, to_text

_RECORD_OVERHEAD = 12
_MAX_NODE_SIZE = codes.MAX_MESSAGE_SIZE - 1024  # Leaves room for the header, the question and EDNS.

# The type, TTL, data and file of each record of a name. The name is left out so that names can share a node.
_NodeRecord = tuple[int, int, bytes, str]
_Node = tuple[_NodeRecord, ...]
_NO_ADDRESS = {(codes.A, DEFAULT_TTL, bytes(4)), (codes.AAAA, DEFAULT_TTL, bytes(16))}


class LocalAnswer(NamedTuple):
    """The parts of a reply that come from local data."""

    rcode: int
    answers: Sequence[Record] = ()
    authority: Sequence[Record] = ()
    follow: bytes | None = None  # Where a chain of aliases leaves the local data.
    rule: str = ""  # For an answer that comes from no file: the `LocalRule` that gave it.
    suffix: bytes = b""  # The name that the rule lists.


class Source(NamedTuple):
    """The hosts or zone file that answers for a name."""

    path: str
    is_block: bool  # Otherwise the file has a record for the name, or a zone that holds it.


class LocalData:
    """The records of all hosts and zone files. It never changes. Questions must be in lower case."""

    def __init__(self, classes: Mapping[int, dict[bytes, _Node]], rules: BlockRules) -> None:
        self._size = sum(map(len, classes.values())) + len(rules)
        self._trees = {cls: _Tree(cls, nodes) for cls, nodes in classes.items() if cls != IN}
        self._trees[IN] = self._trees[codes.ANY_CLASS] = _Tree(IN, classes.get(IN, {}), rules or None)

    def __len__(self) -> int:
        """Count the names that have records, once for each class, and those that have rules."""
        return self._size

    def answer(self, question: Question) -> LocalAnswer | None:
        """Return the answer, or None if the name is not local."""
        name, kind, cls = question
        tree = self._trees.get(cls)
        answer = tree.answer(name, kind) if tree else None
        if answer is None and cls != IN and self.answer(Question(name, kind, IN)):
            return LocalAnswer(NOERROR)  # Asking in another class must not leak the name.
        return answer

    def source_of(self, question: Question) -> Source | None:
        """Say which file answers, up to the first alias. Return None if the name is not local."""
        name, kind, cls = question
        tree = self._trees.get(cls)
        return (tree.source_of(name, kind) if tree else None) or self._trees[IN].source_of(name, kind)

    def rrset(self, question: Question) -> Sequence[Record]:
        """The records of exactly this name, type and class: no wildcards and no aliases."""
        name, kind, cls = question
        tree = self._trees.get(cls)
        return tree.rrset(name, kind) if tree else []


class LocalDataBuilder:
    """Collects what the readers of hosts and zone files find."""

    def __init__(self) -> None:
        self.rules = BlockRules()
        self.path = ""  # The file that is being read.
        self._classes: defaultdict[int, dict[bytes, _Node]] = defaultdict(dict)

    def add(self, name: bytes, kind: int, cls: int, ttl: int, data: bytes) -> None:
        """Add a record. Raises ValueError if it cannot stand beside the others of its name."""
        nodes = self._classes[cls]
        name = name.lower()
        try:
            nodes[name] = _extended(nodes.get(name, ()), kind, ttl, data, self.path)
        except ValueError as error:
            raise ValueError(f"{to_text(name)} {error}") from None

    def has(self, name: bytes, cls: int) -> bool:
        """Whether a lower-case name has records yet."""
        return name in self._classes[cls]

    def build(self) -> LocalData:
        """Hand the records over. The builder must not be used afterwards."""
        return LocalData(self._classes, self.rules)


@lru_cache(maxsize=256)  # Gives all the names of a block list the same node.
def _extended(node: _Node, kind: int, ttl: int, data: bytes, path: str) -> _Node:
    """The node with one more record. Raises ValueError if that conflicts with those that it has."""
    size = _RECORD_OVERHEAD + len(data)
    entries = []
    for entry in node:
        old_kind, old_ttl, old_data, old_path = entry
        if old_kind == kind:
            if kind != RRSIG:  # An RRset has one TTL, the lowest (RFC 2181 section 5.2).
                ttl = min(ttl, old_ttl)
                entry = (kind, ttl, old_data, old_path)
            if old_data == data or (kind in (CNAME, DNAME) and old_data.lower() == data.lower()):
                continue
            if kind in (CNAME, DNAME, SOA):
                raise ValueError(f"already has a different {codes.type_name(kind)} record")
        elif CNAME in (kind, old_kind) and not {kind, old_kind} & {RRSIG, NSEC}:
            raise ValueError("cannot have both a CNAME and other records")
        entries.append(entry)
        size += _RECORD_OVERHEAD + len(old_data)
    if size > _MAX_NODE_SIZE:
        raise ValueError("has more records than a DNS message can hold")
    return (*entries, (kind, ttl, data, path))


def address_type(address: bytes) -> int:
    """Return A or AAAA."""
    return codes.A if len(address) == 4 else codes.AAAA


def _is_block(node: _Node) -> bool:
    """Whether a name has nothing but 0.0.0.0 and ::."""
    return all(record[:3] in _NO_ADDRESS for record in node)


class _Tree:
    """The names of one class."""

    def __init__(self, cls: int, nodes: dict[bytes, _Node], rules: BlockRules | None = None) -> None:
        self._cls = cls
        self._rules = rules
        self._nodes = nodes
        self._negative_soas: dict[bytes, Record] = {}
        self._covering: set[bytes] = set()  # Everything below these names is local.
        for name, node in nodes.items():
            if name.startswith(WILDCARD):
                self._covering.add(parent(name))
            for kind, ttl, data, _ in node:
                if kind == SOA:
                    minimum = int.from_bytes(data[-4:])
                    self._negative_soas[name] = Record(name, SOA, cls, min(ttl, minimum), data)
                if kind in (SOA, DNAME):
                    self._covering.add(name)
        if self._negative_soas:
            self._add_empty_non_terminals()

    def rrset(self, name: bytes, kind: int) -> list[Record]:
        return self._records(name, self._nodes.get(name, ()), kind)

    def answer(self, name: bytes, kind: int) -> LocalAnswer | None:
        answer = self._step(name, kind)
        if answer is None or answer.follow is None:
            return answer
        chain: list[Record] = []
        for _ in range(MAX_ALIASES):
            chain += [record for record in answer.answers if record not in chain]
            if answer.follow is None or (onward := self._step(answer.follow, kind)) is None:
                return answer._replace(answers=chain)
            answer = onward
        return LocalAnswer(SERVFAIL)

    def source_of(self, name: bytes, kind: int) -> Source | None:
        if self._step(name, kind) is None:
            return None
        node = self._nodes.get(name)
        if node is None and (encloser := self._encloser(name)):
            redirections = tuple(record for record in self._nodes.get(encloser, ()) if record[0] == DNAME)
            node = redirections or self._nodes.get(WILDCARD + encloser)
        soa = self._authority(name)
        if not (node := self._after_rules(name, node)):
            node, kind = self._nodes[soa[0].name], SOA  # The zone says that the name has nothing.
        path = next((record for record in node if record[0] == kind), node[0])[3]
        return Source(path, not soa and _is_block(node))

    def _step(self, name: bytes, kind: int) -> LocalAnswer | None:
        """The answer up to the first alias."""
        node = self._nodes.get(name)
        if node is None and self._covering and (encloser := self._encloser(name)):
            if redirections := self.rrset(encloser, DNAME):
                return _redirect(name, kind, redirections[0])
            node = self._nodes.get(WILDCARD + encloser)
            if node is None:
                return LocalAnswer(NXDOMAIN, authority=self._authority(name))
        if (node := self._after_rules(name, node)) is None:
            return None
        if records := self._records(name, node, kind):
            return LocalAnswer(NOERROR, records)
        if aliases := self._records(name, node, CNAME):
            return LocalAnswer(NOERROR, aliases, follow=aliases[0].data.lower())
        return LocalAnswer(NOERROR, authority=self._authority(name))

    def _after_rules(self, name: bytes, node: _Node | None) -> _Node | None:
        """Apply the block rules. They never override a zone, or a name that has a real address."""
        if self._rules is None or self._authority(name) or (node and not _is_block(node)):
            return node
        if (block := self._rules.block_for(name, (node[0][3], []) if node else None)) is None:
            return None
        path, addresses = block
        if node or not addresses:
            return node or ((codes.A, DEFAULT_TTL, bytes(4), path),)
        return tuple((address_type(address), DEFAULT_TTL, address, path) for address in addresses)

    def _encloser(self, missing: bytes) -> bytes | None:
        """The ancestor whose wildcard or DNAME, if it has one, answers for a name that has no node."""
        nearest = None if missing == ROOT else longest_suffix(parent(missing), self._covering)
        if nearest is None or longest_suffix(nearest, self._negative_soas) is None:
            # Outside a zone, a name that hid the wildcard would send its subtree to the upstream.
            return nearest
        return longest_suffix(missing, self._nodes)  # The closest encloser of RFC 4592.

    def _records(self, name: bytes, node: _Node, wanted: int) -> list[Record]:
        cls = self._cls
        return [Record(name, kind, cls, ttl, data) for kind, ttl, data, _ in node if wanted in (kind, ANY)]

    def _authority(self, name: bytes) -> Sequence[Record]:
        apex = longest_suffix(name, self._negative_soas) if self._negative_soas else None
        return (self._negative_soas[apex],) if apex else ()

    def _add_empty_non_terminals(self) -> None:
        for above in {parent(name) for name in self._nodes}:
            if longest_suffix(above, self._negative_soas):
                for ancestor in suffixes(above):
                    if ancestor in self._nodes:
                        break
                    self._nodes[ancestor] = ()


def _redirect(name: bytes, kind: int, dname: Record) -> LocalAnswer:
    """The DNAME and the CNAME that it stands for (RFC 6672)."""
    target = name.removesuffix(dname.name) + dname.data
    if len(target) > MAX_NAME_SIZE:
        return LocalAnswer(codes.YXDOMAIN, [dname])
    alias = Record(name, CNAME, dname.cls, dname.ttl, target)
    return LocalAnswer(NOERROR, [dname, alias], follow=None if kind in (CNAME, ANY) else target.lower())
