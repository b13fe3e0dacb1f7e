"""Pad encrypted queries to hide their length (RFC 7830), and take the padding out of the replies."""

from typing import NamedTuple

from dnscache.wire.build import pack, pack_edns
from dnscache.wire.codes import (
    EDNS_UDP_SIZE,
    MAX_MESSAGE_SIZE,
    OPTION_KEEPALIVE,
    OPTION_PADDING,
    RCODE,
    SERVFAIL,
)
from dnscache.wire.message import Edns, Message
from dnscache.wire.scan import WireError, parse

BLOCK_SIZE = 128  # RFC 8467, section 4.1.
_OPTION_HEADER_SIZE = 4


class Padded(NamedTuple):
    """A query as it is sent, and what was done to it."""

    query: bytes
    is_changed: bool = False
    gained_edns: bool = False

    def restore(self, reply: bytes) -> bytes:
        """The reply that the original query would have had."""
        message = _editable(reply) if self.is_changed else None
        if message is None or message.edns is None:
            return reply
        if not self.gained_edns:
            edns = _without(message.edns, OPTION_PADDING)
            return reply if edns == message.edns else _replace_edns(reply, message, edns)
        needs_edns = message.rcode > RCODE
        reply = _replace_edns(reply, message, None)
        return reply[:3] + bytes([reply[3] & ~RCODE | SERVFAIL]) + reply[4:] if needs_edns else reply


def pad(query: bytes) -> Padded:
    """Pad to a whole number of blocks. A signed, malformed or huge query is left as it is."""
    message = _editable(query)
    if message is None:
        return Padded(query)
    # Keepalive is about the client's own connection, and over QUIC it is a fatal error (RFC 9250).
    edns = _without(message.edns or Edns(EDNS_UDP_SIZE), OPTION_PADDING, OPTION_KEEPALIVE)
    size = len(_replace_edns(query, message, edns)) + _OPTION_HEADER_SIZE
    filler = -size % BLOCK_SIZE
    if size + filler > MAX_MESSAGE_SIZE:
        return Padded(query)
    edns = edns._replace(options=[*edns.options, (OPTION_PADDING, bytes(filler))])
    return Padded(_replace_edns(query, message, edns), is_changed=True, gained_edns=message.edns is None)


def _editable(packet: bytes) -> Message | None:
    try:
        message = parse(packet)
    except WireError:
        return None
    return None if message.is_transaction_signed else message


def _without(edns: Edns, *codes: int) -> Edns:
    return edns._replace(options=[option for option in edns.options if option[0] not in codes])


def _replace_edns(packet: bytes, message: Message, edns: Edns | None) -> bytes:
    old = pack_edns(message.edns) if message.edns else b""
    start = len(packet) - len(old)
    if not old or packet.find(old) != start:
        # Only a final OPT can be cut out: records after it may hold pointers that would then be wrong.
        sections = message.questions, message.answers, message.authority, message.additional
        return pack(Message(message.id, message.flags, *sections, edns))
    count = len(message.additional) + (edns is not None)
    return packet[:10] + count.to_bytes(2) + packet[12:start] + (pack_edns(edns) if edns else b"")
