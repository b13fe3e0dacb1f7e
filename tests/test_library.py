import asyncio
import math
import re
import subprocess
import sys
from decimal import Decimal

import dns.message
import pytest
from dnslib import DNSRecord

import dnscache
from tests.support.tools import ROOT
from tests.support.upstream import SOA, FakeUpstream, address, in_thread, response
from tests.support.world import EPOCH, DictStore, Reply, query

IP = "198.51.100.1"


class Upstream:
    def __init__(self):
        self.is_up = True

    async def exchange(self, packet):
        if not self.is_up:
            raise OSError("down")
        return response(dns.message.from_wire(packet), f"@ 60 IN A {IP}").to_wire()


class Clock:
    now = EPOCH

    def __call__(self):
        return self.now


def said(name, kind, *lines, **details):
    return response(query(name, kind), *lines, **details).to_wire()


def data(packet):
    return packet and Reply(packet, 0).data


def test_the_documented_example_runs(tmp_path):
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs/library.md").read_text(), re.DOTALL)[1]
    with in_thread(FakeUpstream(address(IP))) as upstream:
        code = example.replace("9053", str(upstream.port))
        printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path)
    assert (printed.stdout, len(upstream.asked)) == (f"{IP}\n{IP}\n", 1), printed.stderr


async def test_a_callers_store_carries_answers_to_the_next_resolver():
    store, upstream, clock = DictStore(), Upstream(), Clock()
    await dnscache.Resolver(store, upstream, clock=clock).resolve(query("a.test").to_wire())
    upstream.is_up = False
    clock.now += 1000
    resolver = dnscache.Resolver(store, upstream, clock=clock)
    stale = Reply(await resolver.resolve(query("a.test").to_wire()), 0)
    assert (stale.data, stale.ttl, await resolver.resolve(b"junk")) == ([IP], 0, None)
    waiting = asyncio.create_task(resolver.resolve(query("b.test").to_wire()))
    await asyncio.sleep(0)
    resolver.close()
    assert Reply(await waiting, 0).rcode == "SERVFAIL"


def test_update_lookup_and_closest(tmp_path):
    (tmp_path / "zone").write_text("home. 60 NS ns.home.\n")
    clock = Clock()
    resolver = dnscache.Resolver(DictStore(), Upstream(), zones=[tmp_path / "zone"], clock=clock)
    assert resolver.update(
        said("a.b.test", "MX", "@ 60 IN MX 1 m.test.", authority=["test. 99 IN NS ns.test."])
    )
    assert not resolver.update(said("x.c.test", "A", authority=["c.test. 30 IN NS ns.c.test."]))
    assert resolver.update(said("gone.test", "TXT", rcode="NXDOMAIN", authority=[SOA]))
    assert data(resolver.lookup("A.b.test.", "mx")) == ["1 m.test."]
    assert Reply(resolver.lookup("gone.test", "TXT"), 0).rcode == "NXDOMAIN"
    closest = [data(resolver.closest(name)) for name in ("a.b.test", "y.c.test", "x.home", "other")]
    assert closest == [["ns.test."], ["ns.c.test."], ["ns.home."], None]
    clock.now += 60
    assert (resolver.lookup("a.b.test", "MX"), data(resolver.closest("y.c.test"))) == (None, ["ns.test."])


def test_resize_drops_the_least_recently_used_and_goes_on_doing_so():
    resolver = dnscache.Resolver(store := DictStore(), Upstream())
    for name in "abcd":
        resolver.update(said(name, "A", f"@ 60 IN A {IP}"))
    resolver.lookup("a")
    resolver.resize(2)
    assert (sorted(store), resolver.lookup("b")) == ([b"a", b"d"], None)
    resolver.update(said("e", "A", f"@ 60 IN A {IP}"))
    assert sorted(store) == [b"a", b"e"]


@pytest.mark.parametrize(("limit", "left"), [(2.0, 2), (2.5, 2), (1e6, 4), (math.inf, 4)])
def test_resize_takes_a_float(limit, left):
    resolver = dnscache.Resolver(store := DictStore(), Upstream())
    resolver.resize(limit)
    for name in "abcd":
        resolver.update(said(name, "A", f"@ 60 IN A {IP}"))
    assert len(store) == left


@pytest.mark.parametrize("number", [int, float, Decimal])
async def test_the_clock_and_the_durations_may_be_any_numbers(number):
    durations = {"timeout": 10**400, "max_stale": 10**400, "gone_after": 5}
    resolver = dnscache.Resolver(DictStore(), Upstream(), clock=lambda: number(EPOCH), **durations)
    assert data(await resolver.resolve(query("a.test").to_wire())) == [IP]
    assert Reply(resolver.lookup("a.test"), 0).ttl == 60


@pytest.mark.parametrize("kind", [bytearray, memoryview])
def test_a_store_may_return_any_kind_of_bytes(kind, tmp_path):
    class BufferStore(DictStore):
        def get(self, key):
            return kind(self[key]) if key in self else None

        def items(self):
            return [(kind(key), kind(value)) for key, value in super().items()]

    first = dnscache.Resolver(store := BufferStore(), Upstream())
    first.update(said("a.test", "A", f"@ 60 IN A {IP}"))
    first.update(said("a.test", "TXT", "@ 60 IN TXT x"))
    second = dnscache.Resolver(store, Upstream())
    second.resize(10)
    assert (data(second.lookup("a.test")), data(second.lookup("a.test", "TXT"))) == ([IP], ['"x"'])
    assert second.dump(tmp_path / "dump") == 2


def test_dump_and_load(tmp_path):
    first, second = (dnscache.Resolver(DictStore(), Upstream()) for _ in range(2))
    first.update(said("a.test", "A", f"@ 60 IN A {IP}"))
    first.update(said("a.test", "TXT", "@ 60 IN TXT x"))
    assert first.dump(tmp_path / "dump.gz") == second.load(tmp_path / "dump.gz", fresh=True) == 2
    assert (data(second.lookup("a.test")), data(second.lookup("a.test", "TXT"))) == ([IP], ['"x"'])
    (tmp_path / "bad").write_text("{}")
    with pytest.raises(ValueError, match="unsupported format"):
        second.load(tmp_path / "bad")


@pytest.mark.parametrize(
    "options",
    [{"min_ttl": 2, "max_ttl": 1}, {"neg_ttl": -1}, {"cache_types": ["NOPE"]}, {"hosts": ["/nope"]}],
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=r"TTL|ttl|NOPE|/nope"):
        dnscache.Resolver(DictStore(), Upstream(), **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda _: dnscache.Resolver(DictStore(), Upstream(), timeout="5"),
        lambda _: dnscache.Resolver(DictStore(), Upstream(), timeout=float("nan")),
        lambda _: dnscache.Resolver(DictStore(), Upstream(), max_stale="1d"),
        lambda _: dnscache.Resolver(DictStore(), Upstream(), cache_types=[15]),
        lambda _: dnscache.Resolver(DictStore(), Upstream(), hosts=5),
        lambda _: dnscache.Resolver(None, Upstream()),
        lambda resolver: resolver.lookup(b"a.test"),
        lambda resolver: resolver.closest("a.test", 2),
        lambda resolver: resolver.update("text"),
        lambda resolver: resolver.resize("2"),
        lambda resolver: resolver.dump(None),
        lambda resolver: asyncio.run(resolver.resolve(12)),
    ],
)
def test_an_argument_of_the_wrong_type_is_a_value_error(call):
    with pytest.raises(ValueError, match=r"must|needs|not a path"):
        call(dnscache.Resolver(DictStore(), Upstream()))


@pytest.mark.parametrize("kind", [bytes, bytearray, DNSRecord.parse])
async def test_messages_may_be_bytes_or_dnslibs(kind):
    class Converting(Upstream):
        async def exchange(self, packet):
            return kind(await super().exchange(packet))

    resolver = dnscache.Resolver(DictStore(), Converting())
    assert (await resolver.resolve(DNSRecord.question("a.test"))).short() == IP
    assert data(await resolver.resolve(bytearray(query("b.test").to_wire()))) == [IP]
    assert resolver.update(kind(said("c.test", "A", f"@ 60 IN A {IP}")))


async def test_a_reply_that_dnslib_cannot_read_says_what_to_do():
    resolver = dnscache.Resolver(DictStore(), Upstream(), cache_types=["CAA"])
    resolver.update(said("a.test", "CAA", '@ 60 IN CAA 0 issue "\\255"'))
    with pytest.raises(ValueError, match="ask in bytes"):
        await resolver.resolve(DNSRecord.question("a.test", "CAA"))


@pytest.mark.parametrize("kind", ["A", "AAAA", "MX"])
@pytest.mark.parametrize("breaks_at", range(12))
async def test_every_waiter_is_answered_whatever_the_store_or_clock_raises(kind, breaks_at):
    calls = iter(range(10**6))

    def step(result):
        if next(calls) == breaks_at:
            raise RuntimeError("broken")
        return result

    class Fragile(DictStore):
        def get(self, key):
            return step(super().get(key))

        def put(self, key, value):
            self[key] = step(value)

    resolver = dnscache.Resolver(Fragile(), Upstream(), cache_types=["MX"], clock=lambda: step(EPOCH))
    asking = [resolver.resolve(query("a.test", kind).to_wire()) for _ in range(2)]
    assert {type(end) for end in await asyncio.gather(*asking, return_exceptions=True)} <= {
        bytes,
        RuntimeError,
    }
    calls = iter(lambda: -1, None)
    assert Reply(await resolver.resolve(query("b.test").to_wire()), 0).data == [IP]


@pytest.mark.parametrize("reply", [None, "text", b"", KeyError("secret.test")])
async def test_an_upstream_that_misbehaves_gives_servfail(reply, caplog):
    class Broken:
        async def exchange(self, packet):
            if isinstance(reply, Exception):
                raise reply
            return reply

    resolver = dnscache.Resolver(DictStore(), Broken(), timeout=0.05)
    assert Reply(await resolver.resolve(query("a.test").to_wire()), 0).rcode == "SERVFAIL"
    assert "secret" not in caplog.text


def test_the_public_names():
    assert dnscache.__all__ == ["Resolver", "Store", "Upstream"]
