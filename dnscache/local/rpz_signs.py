"""Notice a response policy zone that was given to --zone, where it would block nothing."""

import logging
import re

from dnscache.errors import UserError, printable
from dnscache.formats import guess
from dnscache.local.rpz import ACTIONS, OTHER_TRIGGERS
from dnscache.wire import names
from dnscache.wire.codes import AAAA, CNAME, NS, SOA, A
from dnscache.wire.message import Record

log = logging.getLogger("dnscache")

_ACTIONS = {names.from_text(text) for text in (*ACTIONS, "rpz-tcp-only")}
_TRIGGER = re.compile(b"|".join(re.escape(names.from_text(text)[:-1]) for text in OTHER_TRIGGERS))
_WORD_RPZ = re.compile(rb"(?<![a-z])rpz(?![a-z])")
_ENOUGH_RULES = 1000  # A long list is refused without being read to its end.


class PolicyZoneSigns:
    """Weighs the records of one file. An ordinary zone may have a few that look like rules."""

    def __init__(self, path: str, origin: bytes | None) -> None:
        self._path = path
        self._apex = (origin or names.ROOT).lower()
        self._rules = self._rewrites = self._ordinary = 0

    def notice(self, record: Record) -> None:
        """Count a record. Raises UserError once there is no doubt."""
        if record.type == SOA:
            self._apex = record.name.lower()
        elif self._is_rule(record):
            self._rules += 1
            if record.data.startswith(b"rpz-", 1) or (self._rules == _ENOUGH_RULES and self._is_certain()):
                raise self._refusal()
        elif self._is_rewrite(record):
            self._rewrites += 1
        elif record.type != NS:
            self._ordinary += 1

    def judge(self) -> None:
        """Raise UserError if the file is a policy zone, and warn if it may be one."""
        if self._is_certain():
            raise self._refusal()
        if self._rules or self._rewrites > self._ordinary:
            message = (
                "warning: %s is served as an ordinary zone: if it is a block list (RPZ), give it to --hosts"
            )
            log.warning(message, printable(self._path))

    def _is_certain(self) -> bool:
        is_more_than_chance = self._rules > 1 or _WORD_RPZ.search(self._apex) is not None
        return is_more_than_chance and self._rules > 10 * (self._ordinary + self._rewrites)

    def _is_rule(self, record: Record) -> bool:
        if record.type != CNAME or record.data not in _ACTIONS:
            return _TRIGGER.search(record.name, 1) is not None  # A trigger is never the first label.
        # An ordinary zone may retire a host with `old CNAME .`.
        is_host = self._depth(record) == 1 and not _WORD_RPZ.search(self._apex)
        return not (is_host and record.data == names.ROOT)

    def _is_rewrite(self, record: Record) -> bool:
        """Whether it looks like `ads.example A 0.0.0.0`, which is all that some policy zones have."""
        if record.type not in (A, AAAA, CNAME):
            return False
        return (not any(record.data) or _WORD_RPZ.search(self._apex) is not None) and self._depth(record) > 1

    def _depth(self, record: Record) -> int:
        """Count the labels before the name of the zone. It is 0 while the zone has no name."""
        if self._apex == names.ROOT or not record.name.lower().endswith(self._apex):
            return 0
        return len(names.labels(record.name)) - len(names.labels(self._apex))

    def _refusal(self) -> UserError:
        return UserError(printable(f"{self._path}: the file seems to be {guess.RPZ}"))
