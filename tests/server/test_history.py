"""The last hour's counts, and the page that is made from them."""

import asyncio
from types import SimpleNamespace

import pytest

from dnscache.server.history import History
from dnscache.server.status_page import render
from dnscache.stats import Stats
from tests.support.world import FakeTimeLoop


@pytest.fixture
def watched():
    """A history on a fake clock. `traffic` counts queries as the daemon does, and then lets time pass."""
    with asyncio.Runner(loop_factory=FakeTimeLoop) as runner:
        loop, stats, pool, samples = runner.get_loop(), Stats(), SimpleNamespace(is_down=False), []
        history = History(stats, pool, lambda: samples.append(loop.time()) or loop.time())
        task = loop.create_task(history.run())

        def traffic(then_wait, **outcomes):
            for outcome, count in outcomes.items():
                stats.queries[outcome] += count
            stats.activity.set()
            runner.run(asyncio.sleep(then_wait))

        yield SimpleNamespace(history=history, stats=stats, pool=pool, samples=samples, traffic=traffic)
        assert not task.done()


def test_counts_stay_in_their_minute_and_leave_after_an_hour(watched):
    watched.traffic(130, fresh=5, miss=1)
    watched.stats.note_latency(0.25)
    watched.traffic(60, fresh=2)
    assert watched.history.last_hour()[-4:] == [
        {"fresh": 5, "miss": 1},
        {},
        {"fresh": 2, "replies": 1, "microseconds": 250_000},
        {},
    ]
    watched.traffic(3500)
    assert [minute["fresh"] for minute in watched.history.last_hour()] == [2] + [0] * 59


def test_it_sleeps_without_traffic_and_samples_once_a_second_under_load(watched):
    watched.traffic(7200, fresh=1)
    assert watched.samples == [0]
    for _ in range(19):
        watched.traffic(0.125, fresh=1)
    assert watched.samples == [0, 7200, 7201, 7202]


def test_only_hits_during_an_outage_are_saved(watched):
    watched.traffic(5, stale=100)
    watched.pool.is_down = True
    watched.traffic(5, fresh=1, stale=2, miss=10, local=20)
    watched.pool.is_down = False
    watched.traffic(5, stale=100)
    assert watched.history.saved == 3


def server(is_up=True, is_failing=False, latency=0.1):
    health = {"answering": is_up, "latency": latency, "unchanged_for": 300}
    circuits = [health | {"answering": not is_failing, "unchanged_for": seconds} for seconds in (None, 30)]
    return health | {"address": "https://dns.test:443/account-id", "circuits": circuits}


@pytest.mark.parametrize(
    ("servers", "problem", "headline"),
    [
        ([server(), server(latency=None)], None, "DNS is working"),
        ([server(latency=None)], None, "Ready"),
        ([server(is_failing=True)], None, "The upstream is failing"),
        ([server(), server(is_up=False)], None, "An upstream is down"),
        ([server(is_up=False)], "full", "The upstream is down"),
        ([server()], "<script>", "The database has a problem"),
    ],
)
def test_the_headline_and_what_must_not_reach_the_page(servers, problem, headline):
    counts = dict.fromkeys(("entries", "max_entries", "size_bytes", "upstream_failures"), 1)
    history = History(Stats(), SimpleNamespace(is_down=False))
    page = render(counts | {"upstreams": servers, "store_problem": problem}, history)
    assert f"{headline}</h1>" in page and "https://dns.test:443" in page
    assert "since the start" not in page  # No circuit is up for longer than its server.
    assert "account-id" not in page and "<script" not in page
