"""An upstream that serves the signed hierarchy."""

import dns.flags
import dns.message
import dns.rcode

from dnscache.dnssec import load_key, sign
from tests.dnssec import forgeries
from tests.dnssec.hierarchy import ZONES
from tests.dnssec.responder import Responder
from tests.support.upstream import (
    rrset,
)


class Truth:
    """The behaviour of an honest upstream, and lies that are built on it."""

    def __init__(self, folder):
        self.folder = folder
        self.options = ("--dnssec", "--trust-anchor", str(folder / "anchor"))
        self._responder = Responder(folder, ZONES)

    def __call__(self, asked):
        reply = self._responder.fill(dns.message.make_response(asked.message, recursion_available=True))
        if not asked.message.ednsflags & dns.flags.DO:
            forgeries.drop("RRSIG", "NSEC", "NSEC3")(reply, None)
        return [(0, reply)]

    def but(self, kinds, behaviour):
        return lambda asked: (behaviour if kind_of(asked) in kinds.split() else self)(asked)

    def edited(self, question, forge):
        def ask(name, kind):
            return self._responder.fill(dns.message.make_response(dns.message.make_query(name, kind)))

        def behaviour(asked):
            ((_, reply),) = self(asked)
            if f"{asked.name} {kind_of(asked)}" == question:
                forge(reply, ask)
            return [(0, reply)]

        return behaviour

    def formerly(self, line):
        """The zone nsec.tld as it was before this record was deleted."""
        records = rrset(line)
        key = load_key(str(next(self.folder.glob("Knsec.tld.+*.key"))))

        def restore(reply, ask):
            reply.answer[:], reply.authority[:] = [records, sign(records, key)], []
            reply.set_rcode(dns.rcode.NOERROR)

        return self.edited(f"{records.name.to_text(True)} {records.rdtype.name}", restore)


def kind_of(asked):
    return asked.message.question[0].rdtype.name
