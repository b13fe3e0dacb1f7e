import dns.edns
import dns.message
import dns.rcode
import dns.tsig
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dnscache.transport.padding import pad
from tests.support.encrypted_servers import make_query, make_reply

COOKIE = dns.edns.GenericOption(10, b"12345678")


def response_to(query, *options):
    response = dns.message.from_wire(make_reply(query))
    response.use_edns(0, options=list(options))
    return response


@pytest.mark.parametrize("edns", [False, True])
@pytest.mark.parametrize(("labels", "size"), [(1, 128), (48, 128), (49, 256), (112, 256), (113, 384)])
def test_the_size_becomes_the_next_multiple_of_128(labels, size, edns):
    query = pad(make_query("a." * labels, use_edns=edns)).query
    assert (len(query), dns.message.from_wire(query).question[0].name.to_text()) == (size, "a." * labels)


def test_flags_and_options_are_kept_but_not_those_of_the_last_hop():
    hop_by_hop = [dns.edns.GenericOption(12, bytes(300)), dns.edns.GenericOption(11, b"")]
    query = pad(make_query(want_dnssec=True, payload=4000, options=[*hop_by_hop, COOKIE])).query
    message = dns.message.from_wire(query)
    assert (len(query), message.payload, message.ednsflags) == (128, 4000, 0x8000)
    assert [option.otype for option in message.options] == [10, 12]


def test_a_query_without_edns_gets_a_reply_without():
    padded = pad(make_query())
    assert len(make_reply(padded.query)) == 468
    assert padded.restore(make_reply(padded.query)) == make_reply(make_query())


def test_a_query_with_edns_gets_a_reply_without_padding():
    padded = pad(make_query(use_edns=True))
    reply = response_to(padded.query, dns.edns.GenericOption(12, bytes(400)), COOKIE)
    assert padded.restore(reply.to_wire()) == response_to(padded.query, COOKIE).to_wire()


def test_an_extended_error_becomes_servfail_where_it_cannot_be_written():
    padded = pad(make_query())
    reply = response_to(padded.query)
    reply.set_rcode(dns.rcode.BADVERS)
    assert dns.message.from_wire(padded.restore(reply.to_wire())).rcode() == dns.rcode.SERVFAIL


def test_records_after_the_opt_survive():
    padded = pad(make_query())
    reply = bytearray(make_reply(padded.query))
    address = b"\0\1\0\1\0\0\0\1\0\4\1\2\3\4"
    reply += b"\2ns\0" + address + b"\1a" + (0xC000 | len(reply)).to_bytes(2) + address
    reply[11] = 3
    message = dns.message.from_wire(padded.restore(bytes(reply)))
    assert (message.opt, [str(rrset.name) for rrset in message.additional]) == (None, ["ns.", "a.ns."])


def test_signed_messages_are_untouched():
    query = dns.message.make_query("example.", "A")
    query.use_tsig(dns.tsig.Key("key.", b"secret"))
    signed = query.to_wire()
    reply = make_reply(pad(make_query()).query)
    assert pad(signed).query == signed
    assert pad(signed).restore(reply) == reply


def test_a_query_with_no_room_for_padding_is_untouched():
    query = make_query(options=[dns.edns.GenericOption(65001, bytes(65480))])
    assert pad(query).query == query


@given(st.integers(0, 127), st.binary(max_size=4))
def test_damage_never_raises(place, junk):
    padded = pad(make_query())
    damaged = padded.query[:place] + junk + padded.query[place + len(junk) :]
    assert pad(damaged).query == damaged or len(pad(damaged).query) % 128 == 0
    assert padded.restore(damaged)[:2] == damaged[:2]
