"""Datagrams that are held for the end of a round."""

import errno
import socket

import pytest

from dnscache.net.outbox import Outbox, holding

pytestmark = pytest.mark.once


@pytest.fixture
def pair():
    """An outbox, the address that it sends to, and a function that returns what has arrived there."""

    def arrived():
        own.sendto(b"end", receiver.getsockname())
        return list(iter(lambda: receiver.recv(9), b"end"))

    with socket.socket(type=socket.SOCK_DGRAM) as own, socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        yield Outbox(own), receiver.getsockname(), arrived


def test_datagrams_are_held_only_inside_the_block_even_if_it_raises(pair):
    outbox, receiver, arrived = pair
    with pytest.raises(KeyError), holding([outbox]):
        outbox.send(b"a", receiver)
        outbox.send(b"b", receiver)
        assert arrived() == []
        raise KeyError
    assert arrived() == [b"a", b"b"]
    outbox.send(b"c", receiver)
    assert arrived() == [b"c"]


def test_a_long_round_does_not_hold_its_first_datagrams_to_the_end(pair):
    outbox, receiver, arrived = pair
    with holding([outbox]):
        for number in range(100):
            outbox.send(bytes([number]), receiver)
        early = arrived()
    assert len(early) > 50
    assert early + arrived() == [bytes([number]) for number in range(100)]


def test_an_error_is_reported_for_its_own_datagram_alone(pair):
    outbox, receiver, arrived = pair
    errors = {b"a": [], bytes(70_000): [], b"b": []}
    with holding([outbox]):
        for packet, own_errors in errors.items():
            outbox.send(packet, receiver, None, own_errors.append)
    assert arrived() == [b"a", b"b"]
    assert [[error.errno for error in each] for each in errors.values()] == [[], [errno.EMSGSIZE], []]
