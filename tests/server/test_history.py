"""The last hour's counts, and the page that is made from them."""

import asyncio
from types import SimpleNamespace

import pytest

from dnscache.server.history import History
from dnscache.server.status_page import render
from dnscache.stats import Stats
from dnscache.upstream.health import Server
from dnscache.upstream.pool import Pool
from tests.support.world import FakeTimeLoop


@pytest.fixture
def watched():
    """A history on a fake clock. `traffic` counts queries as the daemon does, and then lets time pass."""
    with asyncio.Runner(loop_factory=FakeTimeLoop) as runner:
        loop, stats, pool, samples = runner.get_loop(), Stats(), pool_of(server()), []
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
    watched.pool.servers[0].is_down = True
    watched.traffic(5, fresh=1, stale=2, miss=10, local=20)
    watched.pool.servers[0].is_down = False
    watched.traffic(5, stale=100)
    assert watched.history.saved == 3


def test_stale_answers_are_saved_while_the_upstream_sends_only_errors(watched):
    fail(watched.pool.paths[0])
    watched.traffic(60, stale=100)
    fail(watched.pool.paths[1])
    watched.traffic(60, fresh=100)
    watched.traffic(5, fresh=1, stale=2, miss=10)
    assert watched.history.saved == 2
    assert [minute["down"] for minute in watched.history.last_hour()[-3:]] == [0, 0, 1]


def fail(path):
    while not path.is_demoted:
        path.note_strike(0, 0)


def pool_of(*reports):
    """The pool that these reports describe."""
    servers = [Server("upstream", [None] * len(report["circuits"])) for report in reports]
    for made, report in zip(servers, reports, strict=True):
        made.is_down = not report["answering"]
        for path, circuit in zip(made.paths, report["circuits"], strict=True):
            if not circuit["answering"]:
                fail(path)
    return Pool(servers)


def page_of(servers, routed=(), problem=None):
    counts = dict.fromkeys(("entries", "max_entries", "size_bytes", "upstream_failures"), 1)
    status = counts | {"upstreams": [*servers, *routed], "store_problem": problem, "problems": {}}
    return render(status, History(Stats(), pool_of(*servers)))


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
    page = page_of(servers, problem=problem)
    assert f"{headline}</h1>" in page and "https://dns.test:443" in page
    assert "since the start" not in page  # No circuit is up for longer than its server.
    assert "account-id" not in page and "<script" not in page


def test_a_working_route_does_not_hide_an_outage():
    assert "The upstream is failing</h1>" in page_of([server(is_failing=True)], routed=[server()])
    assert "The upstream is down</h1>" in page_of([server(is_up=False)], routed=[server()])


@pytest.mark.parametrize(
    ("is_failing", "expected"), [(True, "failing</b> for 30s"), (False, "up</b> for 90s")]
)
def test_a_server_that_never_fell_silent_dates_its_state_by_its_circuits(is_failing, expected):
    report = server(is_failing=is_failing) | {"unchanged_for": None}
    report["circuits"][0]["unchanged_for"] = 90
    assert expected in page_of([report]).partition("circuit&nbsp;1")[0]
