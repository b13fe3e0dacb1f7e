"""How much work one reply may cause (CVE-2023-50387, CVE-2023-50868)."""

from dnscache.dnssec.validation.verdict import DNSSEC_BOGUS, BogusError


class Allowance:
    """How often one kind of work may still be done."""

    def __init__(self, amount: int, what: str):
        self._left = amount
        self._what = what

    def spend(self) -> None:
        """Count one more, or raise BogusError."""
        if not self._left:
            raise BogusError(DNSSEC_BOGUS, f"the answer needs too many {self._what}")
        self._left -= 1


class Budget:
    """The allowances for one reply."""

    def __init__(self, rrsets: int, hashes: int, lookups: int, spare_checks: int):
        self.rrsets = Allowance(rrsets, "signed RRsets")
        self.failures = Allowance(8, "attempts to find a signature that matches")
        self.hashes = Allowance(hashes, "NSEC3 hashes")
        self.lookups = Allowance(lookups, "key lookups")
        self.spare_checks = spare_checks  # For the other signatures of an RRset that has passed.

    @classmethod
    def for_answer(cls) -> "Budget":
        """There is a hash for each label of any name (127), and a lookup for each in ip6.arpa (34)."""
        return cls(rrsets=40, hashes=160, lookups=48, spare_checks=12)

    @classmethod
    def for_link(cls) -> "Budget":
        """A key lookup has a budget of its own, since many answers may be waiting for it."""
        return cls(rrsets=8, hashes=40, lookups=0, spare_checks=0)
