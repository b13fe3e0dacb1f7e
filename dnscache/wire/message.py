"""The facts that a DNS message holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final, NamedTuple

from dnscache.wire.codes import DO, OPCODE, QR, RCODE, SIG, TSIG

# Calling a NamedTuple's class runs a constructor in Python. Where each query pays for that, this is used.
new_tuple: Final = tuple.__new__


class Question(NamedTuple):
    """A name in wire form, with a type and a class. It also stands for the RRset that answers it."""

    name: bytes
    type: int
    cls: int

    def folded(self) -> "Question":
        """The same question in lower case, fit to be a key."""
        name = self.name.lower()
        return self if name == self.name else Question(name, self.type, self.cls)


class Record(NamedTuple):
    """One resource record, with its data as bytes."""

    name: bytes
    type: int
    cls: int
    ttl: int
    data: bytes  # Names inside are uncompressed, so the record can move to another message.


class Edns(NamedTuple):
    """The fields of an OPT record (RFC 6891)."""

    size: int
    flags: int = 0
    options: Sequence[tuple[int, bytes]] = ()
    version: int = 0
    upper_rcode: int = 0


@dataclass(slots=True)
class Message:
    """A query or a reply."""

    id: int
    flags: int
    questions: Sequence[Question]
    answers: Sequence[Record] = ()
    authority: Sequence[Record] = ()
    additional: Sequence[Record] = ()  # Without OPT, which is in `edns`.
    edns: Edns | None = None

    @property
    def rcode(self) -> int:
        """The whole response code, with the upper bits that EDNS adds."""
        return self.flags & RCODE | (self.edns.upper_rcode << 4 if self.edns else 0)

    @property
    def answers_one_question(self) -> bool:
        """Whether it is a response to a standard query with exactly one question."""
        return self.flags & (QR | OPCODE) == QR and len(self.questions) == 1

    @property
    def wants_signatures(self) -> bool:
        """Whether the DO bit is set."""
        return self.edns is not None and bool(self.edns.flags & DO)

    @property
    def is_transaction_signed(self) -> bool:
        """Whether it ends in TSIG or SIG(0). Those cover every byte, so it can only be passed on."""
        return bool(self.additional) and self.additional[-1].type in (TSIG, SIG)
