"""The questions that are answered here, without asking anyone."""

from collections.abc import Collection
from enum import StrEnum

from dnscache.local.data import LocalAnswer, LocalData, Source
from dnscache.text.units import DEFAULT_TTL
from dnscache.wire import names
from dnscache.wire.codes import AAAA, ANY, ANY_CLASS, IN, NOERROR, NXDOMAIN, A
from dnscache.wire.message import Question, Record
from dnscache.wire.special_names import INVALID, LOCALHOST, RESOLVER_ARPA

_LOOPBACK = {A: bytes([127, 0, 0, 1]), AAAA: bytes(15) + b"\1"}
_RESERVED = (LOCALHOST, INVALID, RESOLVER_ARPA)
_MAX_EXPECTED = 16


class LocalRule(StrEnum):
    """Why a question is answered here though no file has its name. `dnscache explain --json` shows these."""

    EXPECTED = "doctor"
    DENIED_NAME = "deny-names"
    RESERVED = "reserved"
    UNQUALIFIED = "deny-unqualified"
    DENIED_TYPE = "deny-types"


class LocalAnswers:
    """Local data comes first, then denied names, then reserved and unqualified ones, then denied types."""

    def __init__(
        self,
        data: LocalData | None,
        denied_names: Collection[bytes],
        denied_types: Collection[int],
        routed: Collection[bytes],
        denies_unqualified: bool = False,
    ) -> None:
        self._data = data
        self._denied_names = frozenset(denied_names)
        self._denied_types = frozenset(denied_types)
        self._routed = frozenset(routed)
        self._denies_unqualified = denies_unqualified
        self._expected: dict[bytes, bool] = {}  # The test names of `dnscache doctor`, and whether each came.

    def reload(self, data: LocalData) -> None:
        """Answer from these hosts and zones in place of the earlier ones."""
        self._data = data

    def expect(self, name: bytes) -> None:
        """Deny this made-up name here, and note when it is asked. It stays a while, as a stub may retry."""
        self._expected = dict([*self._expected.items(), (name, False)][-_MAX_EXPECTED:])

    def has_arrived(self, name: bytes) -> bool:
        """Whether an expected name has been asked."""
        return self._expected.get(name, False)

    def answer(self, question: Question) -> LocalAnswer | None:
        """The answer to a lower-case question, or None if it is one for the cache or the upstream."""
        if question.name in self._expected:
            self._expected[question.name] = True
            return LocalAnswer(NXDOMAIN, rule=LocalRule.EXPECTED)
        if self._data and (answer := self._data.answer(question)):
            return answer
        name = question.name
        denied = names.longest_suffix(name, self._denied_names) if self._denied_names else None
        if denied and len(denied) > len(self._route_of(name)):  # The more exact rule wins.
            return LocalAnswer(NXDOMAIN, rule=LocalRule.DENIED_NAME, suffix=denied)
        reserved = names.longest_suffix(name, _RESERVED) if name.endswith(_RESERVED) else None
        is_unqualified = self._denies_unqualified and len(name) == name[0] + 2 and question.type in (A, AAAA)
        # A route wins, except that for `.`.
        if (reserved or is_unqualified) and len(self._route_of(name)) <= len(names.ROOT):
            if reserved:
                return _reserved_answer(question, reserved)._replace(rule=LocalRule.RESERVED, suffix=reserved)
            return LocalAnswer(NXDOMAIN, rule=LocalRule.UNQUALIFIED)
        return (
            LocalAnswer(NOERROR, rule=LocalRule.DENIED_TYPE) if question.type in self._denied_types else None
        )

    def source_of(self, question: Question) -> Source | None:
        """The hosts or zone file that has an answer to this question, if any has."""
        return self._data.source_of(question) if self._data else None

    def _route_of(self, name: bytes) -> bytes:
        return names.longest_suffix(name, self._routed) or b""


def _reserved_answer(question: Question, reserved: bytes) -> LocalAnswer:
    """As RFC 6761 says for `localhost` and `invalid`, and RFC 9462 for `resolver.arpa`."""
    name, wanted, cls = question
    if reserved == LOCALHOST and cls in (IN, ANY_CLASS):
        loopback = [Record(name, kind, IN, DEFAULT_TTL, data) for kind, data in _LOOPBACK.items()]
        return LocalAnswer(NOERROR, [address for address in loopback if wanted in (address.type, ANY)])
    return LocalAnswer(NXDOMAIN if reserved == INVALID else NOERROR)
