"""The habits of Tor's DNSPort that dnscache has to allow for."""

from dnscache.wire.codes import AAAA, IN, PTR, SOA, A
from dnscache.wire.message import Message, Question

_USUAL_PORT = ":9053"

AUTOMAP_HINT = (
    "a lookup of an .onion name failed: Tor answers these only with 'AutomapHostsOnResolve 1' in its torrc"
)


def hint_for_closed_port(server: str) -> str | None:
    """Advice for when this server refuses queries, if its port is the one that Tor usually has."""
    if not server.endswith(_USUAL_PORT):
        return None
    # Only a server with a host name is written with udp://, and torrc takes no name.
    address = f"0.0.0.0{_USUAL_PORT}" if server.startswith("udp://") else server.rpartition("/")[2]
    return f"Tor may be stopped, or its torrc may lack the line 'DNSPort {address}'"


def is_doubtful_denial(question: Question, reply: Message) -> bool:
    """Whether the reply denies an address and gives no SOA.

    An exit that has no IPv6, or has a passing fault, says just this about an address that exists.
    """
    _, kind, cls = question
    if kind not in (A, AAAA) or cls != IN or any(record.type == kind for record in reply.answers):
        return False
    return all(record.type != SOA for record in reply.authority)


def mend_reverse_owner(question: Question, reply: Message) -> None:
    """Give a PTR record the name that was asked.

    When Tor answers from its own cache, it calls the owner `REVERSE[…]`, and glibc rejects that.
    """
    reply.answers = [
        record._replace(name=question.name)
        if record.type == PTR and record.name[1:9].lower() == b"reverse["
        else record
        for record in reply.answers
    ]
