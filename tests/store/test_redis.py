"""The shared store against a real Redis that refuses commands, falls silent, or outlives an identity.

The tests run in a network namespace, where the fixed ports are free.
"""

import asyncio
import contextlib
import subprocess
import time

import cbor2
import pytest

from dnscache.control.patterns import Patterns
from dnscache.errors import UserError
from dnscache.store import identity, record, redis, redis_client
from dnscache.store.redis import RedisStore
from tests.support.certificates import Authority
from tests.support.daemon import eventually
from tests.support.redis_server import PASSWORD, RedisServer
from tests.support.tools import need_tool
from tests.support.world import DictStore

pytestmark = [pytest.mark.usefixtures("namespace"), pytest.mark.once]

TCP = ("--bind", "127.0.0.1", "--port", "6379")
URL = f"redis://:{PASSWORD}@127.0.0.1"
USER_URL = f"redis://limited:{PASSWORD}@127.0.0.1"
RULES = "~dnscache:* &dnscache:flush +mget +set +del +scan +@transaction +publish +subscribe"


@pytest.fixture
def server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis"), *TCP) as running:
        yield running


@pytest.fixture(autouse=True)
def discreet_log(caplog):
    yield
    lines = [each.getMessage() for each in caplog.get_records("call")]
    assert not [line for line in lines if PASSWORD in line or ".test" in line]


def addresses(age=0, age6=None):
    def family(age, size):
        return {"t": int(time.time()) - age, "a": [{"ttl": 60, "ip": bytes([32] * size)}]}

    return cbor2.dumps({"a4": family(age, 4), "a6": None if age6 is None else family(age6, 16)})


async def until(condition):
    while not condition():
        await asyncio.sleep(0.005)


@contextlib.asynccontextmanager
async def running(url=URL, prefix="dnscache:", local=None, connects=True):
    store = RedisStore(
        redis_client.new_client(url), prefix, 15, False, DictStore() if local is None else local
    )
    store.heard = []
    task = asyncio.create_task(store.run(store.heard.extend))
    try:
        await until(lambda: store.is_available or not connects)
        yield store
    finally:
        while not task.done():
            task.cancel()
            await asyncio.wait([task], timeout=0.05)
    assert task.cancelled()


async def flush(store, *patterns):
    return await store.flush(list(patterns), Patterns(patterns))


async def written(store):
    await until(lambda: not store._unwritten)


async def what_works(server, store, prefix="dnscache:"):
    """Use each function twice. The server must hold the names r.test and f.test."""
    for _ in range(2):
        reads = await asyncio.gather(store.get(b"r.test"), store.get(b"other.test"))
        store.merge(b"w.test", addresses())
        store.merge(b"other.test", addresses())
        await written(store)
        is_flushed = await flush(store, "f.test")
    assert await store.get(b"f.test") is None
    subscribers = server.client.publish(f"{prefix}flush", cbor2.dumps({"flush": ["x"]}))
    await until(lambda: store.heard or not subscribers)
    keys = server.client.keys()
    works = {
        "read": reads[0],
        "write": f"{prefix}plain:w.test".encode() in keys,
        "delete": f"{prefix}plain:f.test".encode() not in keys,
        "flush": is_flushed,
        "hear": store.heard,
    }
    return {name for name, result in works.items() if not result}


def plant(server, prefix="dnscache:"):
    for name in ("r.test", "f.test"):
        server.client.set(f"{prefix}plain:{name}", addresses(age=10))


@pytest.mark.parametrize(
    ("taken", "lost", "refused"),
    [
        ("", set(), []),
        ("resetchannels", {"hear", "flush"}, ["subscriptions", "publishing"]),
        ("-subscribe", {"hear"}, ["subscriptions"]),
        ("-publish", {"flush"}, ["publishing"]),
        ("-scan", {"delete", "flush"}, ["deleting"]),
        ("-del", {"delete", "flush"}, ["deleting"]),
        ("-set", {"write"}, ["writes"]),
        ("-@transaction", {"write"}, ["writes"]),
        ("-mget", {"read", "write", "flush"}, ["reads", "writes", "deleting"]),
    ],
)
async def test_a_missing_permission_costs_only_its_function(server, caplog, taken, lost, refused):
    server.client.execute_command(f"ACL SETUSER limited on >{PASSWORD}", *RULES.split(), *taken.split())
    plant(server)
    async with running(USER_URL) as store:
        assert await what_works(server, store) == lost
    assert [line.split()[4].rstrip(",") for line in caplog.messages] == refused
    assert all(line.endswith(RULES) for line in caplog.messages)


async def test_a_subscription_that_is_allowed_later_begins_by_itself(server, monkeypatch):
    monkeypatch.setattr(redis, "_CHECK_EVERY", 0)
    server.client.execute_command(f"ACL SETUSER limited on >{PASSWORD}", *RULES.split(), "resetchannels")
    async with running(USER_URL) as store:
        server.client.execute_command("ACL SETUSER limited allchannels")
        await store.get(b"a.test")
        await until(lambda: server.client.pubsub_channels())


async def test_a_replica_is_still_read(server, caplog):
    plant(server)
    server.client.replicaof("127.0.0.1", 1)
    async with running() as store:
        assert await what_works(server, store) == {"write", "delete", "flush"}
    assert [line.endswith("at the primary") for line in caplog.messages] == [True, True]


async def test_a_cluster_node_names_a_remedy_that_works(tmp_path_factory, caplog):
    with RedisServer(tmp_path_factory.mktemp("redis"), *TCP, "--cluster-enabled", "yes") as server:
        server.client.execute_command("CLUSTER", "ADDSLOTS", *range(16384))
        eventually(lambda: "cluster_state:ok" in str(server.client.execute_command("cluster", "info")))
        plant(server)
        async with running() as store:
            assert await what_works(server, store) == {"read", "write", "flush"}
        assert ["'{dnscache}:'" in line for line in caplog.messages] == [True] * 3
        plant(server, "{dnscache}:")
        async with running(prefix="{dnscache}:") as store:
            assert not await what_works(server, store, "{dnscache}:")
        async with running(f"{URL}/1", connects=False):
            await until(lambda: len(caplog.messages) == 4)
        assert "only database 0" in caplog.messages[3]


@pytest.mark.parametrize(
    "parameters",
    [
        "decode_responses=True",
        "decode_responses=False&encoding=utf-16&encoding_errors=none",
        "max_connections=1&socket_read_size=0&health_check_interval=1",
        "retry_on_error=TimeoutError&retry_on_timeout=yes&legacy_responses=no",
        "protocol=2&client_name=dns%2Bcache&db=0&socket_timeout=5",
        "protocol=3",
    ],
)
async def test_a_url_that_was_written_for_another_program_works(server, caplog, parameters):
    plant(server)
    async with running(f"{URL}?{parameters}") as store:
        assert not await what_works(server, store)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("parameter", "cause"),
    [
        *((f"{name}=x", "takes only") for name in ("retry", "credential_provider", "socket_type", PASSWORD)),
        *((f"socket_timeout={value}", "more than 0") for value in ("0", "-1", "nan")),
        *((bad, "valid value") for bad in ("protocol=4", "db=x", "ssl_min_version=1", "ssl_cert_reqs=x")),
    ],
)
def test_a_parameter_that_cannot_work_is_refused_at_the_start(parameter, cause):
    with pytest.raises(UserError, match=cause) as error:
        redis_client.new_client(f"rediss://127.0.0.1?{parameter}")
    assert PASSWORD not in str(error.value)


async def test_a_flush_reads_large_pages_and_decodes_only_what_may_match(server, monkeypatch):
    server.client.mset({f"dnscache:plain:n{number}.test": addresses() for number in range(5000)})
    decoded, names_mentioned = [], record.names_mentioned
    monkeypatch.setattr(record, "names_mentioned", lambda *it: decoded.append(it[0]) or names_mentioned(*it))
    async with running() as store:
        assert await flush(store, "n77.test")
    assert (server.client.dbsize(), decoded) == (4999, [])
    assert server.client.info("commandstats")["cmdstat_scan"]["calls"] < 30


async def test_an_idle_store_sends_nothing(server, monkeypatch):
    monkeypatch.setattr(redis, "_CHECK_EVERY", 0.01)
    async with running():
        before = server.client.info()["total_commands_processed"]
        await asyncio.sleep(0.2)
        assert server.client.info()["total_commands_processed"] == before + 1  # The first INFO.


async def test_a_subscription_that_a_proxy_has_lost_is_replaced_on_use(server, monkeypatch):
    monkeypatch.setattr(redis, "_CHECK_EVERY", 0)
    lost, subscriptions = set(), []

    async def copy(reader, writer, connection):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(65536):
                if b"SUBSCRIBE" in data:
                    subscriptions.append(connection)
                if connection not in lost:
                    writer.write(data)

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", 6379)
        await asyncio.gather(copy(reader, far_writer, writer), copy(far_reader, writer, writer))

    async with await asyncio.start_server(relay, "127.0.0.1", 6380), running(f"{URL}:6380") as store:
        lost.update(subscriptions)
        await store.get(b"a.test")
        await until(lambda: set(subscriptions) - lost and store.is_available)
        server.client.publish("dnscache:flush", cbor2.dumps({"flush": ["x"]}))
        await until(lambda: store.heard == ["x"])


async def test_a_dead_link_is_noticed_while_idle(server, monkeypatch, caplog):
    monkeypatch.setattr(redis_client, "_KEEPALIVE", dict.fromkeys(redis_client._KEEPALIVE, 1))
    set_link = [need_tool("ip"), "link", "set", "lo"]
    async with running() as store:
        subprocess.run([*set_link, "down"], check=True)
        try:
            await until(lambda: not store.is_available)
        finally:
            subprocess.run([*set_link, "up"], check=True)
        await until(lambda: store.is_available)
    assert len(caplog.messages) == 2


async def test_nothing_from_an_old_identity_returns_even_after_a_restart(server, monkeypatch):
    local = DictStore()
    async with running(local=local) as store, running() as peer:
        store.merge(b"published.test", addresses())
        await written(store)
        server.client.set("dnscache:plain:future.test", addresses(age=-3600))
        reading = asyncio.create_task(store.get(b"published.test"))
        await asyncio.sleep(0)
        store.merge(b"queued.test", old := addresses())
        store.forget_identity()
        store.merge(b"late.test", old)
        assert (await reading, await store.get(b"future.test")) == (None, None)

        real_time, real_uptime = time.time, identity.uptime
        monkeypatch.setattr(time, "time", lambda: real_time() + 100)
        monkeypatch.setattr(identity, "uptime", lambda: real_uptime() + 100)
        store.merge(b"new.test", addresses(age=1000, age6=0))
        await written(store)
        assert cbor2.loads(await peer.get(b"new.test"))["a4"] is None
        assert await peer.get(b"published.test")
        assert (server.client.dbsize(), peer.heard) == (3, [])
    server.client.set("dnscache:plain:mixed.test", addresses(age=1000, age6=0))
    async with running(local=local) as store:
        mixed = cbor2.loads(await store.get(b"mixed.test"))
        assert (await store.get(b"published.test"), mixed["a4"], bool(mixed["a6"])) == (None, None, True)


async def test_a_write_under_way_sends_nothing_from_the_old_identity(server):
    async with running() as store:
        server.client.client_pause(200)
        store.merge(b"a.test", addresses())
        await until(store._writing.locked)
        store.forget_identity()
        await until(lambda: not store._writing.locked())
    assert not server.client.keys()


async def test_tls_checks_the_name_in_the_certificate(tmp_path_factory, tmp_path, caplog):
    authority = Authority(tmp_path)
    tls = ("--tls-cert-file", pem := authority.issue(), "--tls-key-file", pem, "--tls-auth-clients", "no")
    url = f"rediss://:{PASSWORD}@127.0.0.{{}}?ssl_ca_certs={authority.ca_file}"
    listen = ("--bind", "127.0.0.1", "127.0.0.2", "--tls-port", "6379")
    with RedisServer(tmp_path_factory.mktemp("redis"), *listen, *tls) as server:
        plant(server)
        async with running(url.format(1)) as store:
            assert not await what_works(server, store)
        async with running(url.format(2), connects=False) as store:
            await until(lambda: caplog.messages or store.is_available)
            assert "mismatch" in caplog.text


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        (f"redis://:not-{PASSWORD}@127.0.0.1", "did not accept the user name and password"),
        ("redis://127.0.0.1", "did not accept the user name and password"),
        (f"{URL}/99", "database number"),
        (f"{URL}:1", "Connection refused"),
        (f"unix:///absent?password={PASSWORD}", "No such file"),
    ],
)
async def test_a_failed_connection_names_its_cause(server, caplog, url, cause):
    async with running(url, connects=False):
        await until(lambda: caplog.messages)
    assert cause in caplog.text


@pytest.mark.parametrize("password", ["12/hunter2", "12#hunter2", "hunter2/x", "[hunter2", "hunter2?x"])
def test_a_password_that_breaks_the_url_is_not_repeated(password):
    with pytest.raises(UserError, match="percent-encoded") as error:
        redis_client.new_client(f"redis://:{password}@127.0.0.1")
    assert PASSWORD not in str(error.value)


@pytest.mark.parametrize("ending", ["stop", "broken connection"])
async def test_a_lost_cancellation_holds_up_neither_a_stop_nor_a_reconnect(server, monkeypatch, ending):
    is_writing, subscribe = asyncio.Event(), RedisStore._subscribe
    subscriptions, tasks_before = [], asyncio.all_tasks()

    async def lose_a_cancellation(store, batch):
        store._unwritten.clear()
        is_writing.set()
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Event().wait()

    async def note(store, subscription):
        subscriptions.append(subscription)
        await subscribe(store, subscription)

    monkeypatch.setattr(RedisStore, "_write_batch", lose_a_cancellation)
    monkeypatch.setattr(RedisStore, "_subscribe", note)
    async with asyncio.timeout(30), running() as store:
        store.merge(b"a.test", addresses())
        await is_writing.wait()
        if ending == "broken connection":
            await store._client.client_kill_filter(_type="pubsub")
            await until(lambda: len(set(subscriptions)) == 2)
    assert asyncio.all_tasks() == tasks_before
