"""What the resolver asks of the validator, and what it tells the user when validation cannot work."""

import asyncio
from typing import TYPE_CHECKING

from dnscache.errors import WarnOnce
from dnscache.stats import Stats
from dnscache.wire.codes import BADVERS, EDE_NO_REACHABLE_AUTHORITY, FORMERR
from dnscache.wire.message import Message, Question

if TYPE_CHECKING:
    from dnscache.dnssec.validation.validator import Validator
    from dnscache.dnssec.validation.verdict import Verdict


_NO_SIGNATURES = (
    "--dnssec needs signatures, and the upstream carries none (Tor's DNSPort never does): "
    "use a tls:// or tcp:// resolver, with --proxy for Tor, or leave out --dnssec"
)
_NO_EDNS = "--dnssec needs EDNS, and the upstream has rejected it: if that goes on, use another resolver"
_WRONG_ANCHOR = (
    "no key of the root, or of another anchor's zone, matches its trust anchor: "
    "check --trust-anchor, or upgrade if the root has a new key"
)
_WRONG_CLOCK = (
    "the root's signatures are not valid at this machine's time, so its clock is probably wrong: set it, or "
    "exempt the time server's name, and the names that it is an alias of, with --insecure"
)


def is_bogus(verdict: "Verdict") -> bool:
    """Whether validation failed. It compares names, since importing `Status` would load dnspython."""
    return verdict.status.name == "BOGUS"


def blames_the_data(verdict: "Verdict") -> bool:
    """Whether a bogus verdict is the records' fault, and not that of this machine or the upstream."""
    is_outage = verdict.extended_error == EDE_NO_REACHABLE_AUTHORITY
    is_our_fault = verdict.suggests_wrong_clock or verdict.suggests_wrong_anchor
    return not (is_outage or is_our_fault or verdict.upstream_lacks_dnssec)


class ReplyChecker:
    """Runs the validator within a time limit. Each piece of advice is logged once."""

    def __init__(self, validator: "Validator", stats: Stats) -> None:
        self.validator = validator
        self._stats = stats
        self._warn_once = WarnOnce()

    async def check(self, question: Question, reply: Message, timeout: float) -> "Verdict | None":
        """The verdict, or None if the keys did not come in time."""
        try:
            async with asyncio.timeout(timeout):
                verdict = await self.validator.validate(question, reply)
        except TimeoutError:
            return None
        if is_bogus(verdict):
            self._stats.bogus_answers += 1
            if verdict.suggests_wrong_clock:
                self._warn_once(_WRONG_CLOCK)
            elif verdict.upstream_lacks_dnssec:
                self._warn_once(_NO_SIGNATURES)
            elif verdict.suggests_wrong_anchor:
                self._warn_once(_WRONG_ANCHOR)
        return verdict

    def explain_error(self, rcode: int) -> None:
        """Advise the user if the upstream's error code suggests that it does not know EDNS."""
        if rcode in (FORMERR, BADVERS):
            self._warn_once(_NO_EDNS)
