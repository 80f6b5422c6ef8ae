"""External stores that are busy, full, too old, or have certificates without addresses."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import redis

from pfdf.errors import SetupError, StoreFull, StoreUnavailable
from pfdf.store.change import WriteSettings
from pfdf.store.connection import Connection, blocking
from pfdf.store.leases import Leases
from pfdf.store.store import Store
from tests.support.certificates import Authority
from tests.support.checkout import ROOT
from tests.support.parties import Smf
from tests.support.server import AF, Client, application, eventually, needed, pfd, run_pfdf, transaction
from tests.support.stores import DURABLE, Cluster, Redis, Sentinels

# Redis ends a WAIT up to a tenth of a second late. So with a much shorter time-out, we would give up before it does.
TIMEOUT_SECONDS = 1.2
SPIN = """
local function now() local time = redis.call('TIME') return time[1] + time[2] / 1e6 end
local ends_at = now() + ARGV[1]
while now() < ends_at do end
"""


@pytest.fixture
def impatient(stack, tmp_path):
    """A store that answers BUSY almost as soon as a script runs."""
    return stack.enter_context(Redis(tmp_path / "store", *DURABLE, "lua-time-limit 1"))


def open_store(stack, url, timeout=5, **write_settings):
    store = Store(Connection(url, timeout=timeout), WriteSettings(**write_settings))
    stack.callback(store.connection.close)
    store.open()
    return store


def is_busy(server):
    try:
        server.ask("EXISTS", "anything")
    except redis.ResponseError as error:
        return str(error).startswith("BUSY")
    return False


@contextmanager
def long_job(server, url, seconds):
    """Run a script for so long, announced as a large write is. The block starts once the store answers BUSY."""
    connection = Connection(url)
    script = type("Spin", (), {"source": SPIN, "digest": "0" * 40})
    with ThreadPoolExecutor() as pool:
        job = pool.submit(connection.run_script, script, [], [seconds], records=10 * blocking.LONG_JOB_RECORDS)
        eventually(lambda: is_busy(server))
        yield
        job.result()
    connection.close()


@contextmanager
def foreign_script(server):
    """Keep the store busy with a script that nobody has announced."""
    runner = server.client.connection_pool.get_connection()
    runner.send_command("EVAL", SPIN, 0, 60)
    eventually(lambda: is_busy(server))
    yield
    server.ask("SCRIPT", "KILL")
    runner.disconnect()


def test_requests_wait_while_the_store_is_busy_with_an_announced_job_and_only_then(start, impatient):
    url = impatient.url + "/2"  # New connections have to select the database, which a busy Redis refuses too.
    server = start(redis_url=url)
    key, link = server.add()
    requests = [
        (201, "POST", f"{AF}/af/transactions", transaction(application("new"))),
        (200, "PUT", link, application(key, pfd("changed"))),
        (200, "GET", f"/pfdf-admin/v1/applications/{key}/history"),
        (200, "GET", "/pfdf-admin/v1/status"),
    ]
    with ThreadPoolExecutor(len(requests)) as pool, long_job(impatient, url, 2):
        answers = [pool.submit(Client(server.url, None).expect, *request) for request in requests]
        assert Client(server.url).fetch("unknown") is None  # In an outage, this would be 503.
        for answer in answers:
            answer.result()
    assert server.fetch(key)["pfds"] == [pfd("changed")]
    assert "WARNING" not in server.log

    with foreign_script(impatient):
        assert server.request("PUT", link, application(key, pfd("refused"))).status_code == 503
        eventually(lambda: server.request("GET", "/readyz").status_code == 503)
    eventually(lambda: server.request("GET", "/readyz").ok)
    assert server.fetch(key)["pfds"] == [pfd("changed")]


def test_a_lease_with_replicas_waits_for_a_job_but_not_beyond_its_announced_time(stack, tmp_path, impatient):
    stack.enter_context(Redis(tmp_path / "replica", *DURABLE, f"replicaof 127.0.0.1 {impatient.port}"))
    with impatient.client.client() as one_connection:  # WAIT counts only the writes of its own connection.
        one_connection.set("in step", "yes")
        eventually(lambda: one_connection.wait(1, 100) == 1)
    store = open_store(stack, impatient.url, TIMEOUT_SECONDS, replicas=1)
    leases = Leases(store, term=60)
    leases.renew(["first"], ["first"])
    assert leases.holds("first")

    store.connection.timeouts.expect_job("job", 30)
    with long_job(impatient, impatient.url, 2 * TIMEOUT_SECONDS):
        leases.renew(["second"], ["second"])
    assert leases.holds("second")

    with foreign_script(impatient):
        store.connection.timeouts.expect_job("job", 2 * TIMEOUT_SECONDS)
        with pytest.raises(StoreUnavailable) as refusal:
            leases.renew(["third"], ["third"])
    assert refusal.value.reason.startswith("BUSY")


def test_a_full_store_drops_history_to_take_a_write(start, stack, store):
    server = start(redis_url=store.url)
    key, link = server.add()
    for version in range(15):
        urls = [f"http://a.example/{version}/{number}/{'x' * 200}" for number in range(300)]
        server.expect(200, "PUT", link, application(key, {"pfdId": "p", "urls": urls}))
    store.ask("CONFIG", "SET", "maxmemory", store.ask("INFO", "memory")["used_memory"] - 300_000)
    server.add()
    assert store.ask("LLEN", f"{{pfdf}}:history:a:{key}") < 15

    store.ask("CONFIG", "SET", "maxmemory", 1)
    with pytest.raises(StoreFull):
        open_store(stack, store.url).set_note("name", "value")
    server.expect(204, "DELETE", link)


def test_a_node_that_starts_on_a_full_redis_delivers_and_shows_status_and_history(start, stack, tmp_path):
    """A full Redis 7.0 refuses every command after MULTI, even one that only reads."""
    store = stack.enter_context(Redis(tmp_path / "redis", *DURABLE, binary=needed("redis-server")))
    server = start(redis_url=store.url)
    late_smf = Smf()
    server.subscribe(late_smf.uri)
    key, _ = server.add()
    store.ask("CONFIG", "SET", "maxmemory", 1)
    assert server.status()["store"]["error"] is None
    assert server.expect(200, "GET", f"/pfdf-admin/v1/applications/{key}/history")

    server.restart()
    stack.enter_context(late_smf)
    eventually(lambda: key in late_smf.held)


def by_name(url):
    """The URL with the name `localhost` for its servers, which go on announcing 127.0.0.1."""
    return url.replace("127.0.0.1", "localhost")


def test_a_cluster_whose_certificates_have_only_names_is_followed_through_a_failover(start, stack, tmp_path):
    cluster = stack.enter_context(Cluster(tmp_path, Authority(tmp_path / "ca", ["localhost"]), failover=True))
    server = start(redis_url=by_name(cluster.url))
    key, link = server.add()
    eventually(cluster.acquainted)
    cluster.force_failover()
    eventually(lambda: server.request("PUT", link, application(key, pfd("moved"))).ok)
    eventually(lambda: server.fetch(key)["pfds"] == [pfd("moved")])


def test_a_cluster_node_with_a_name_of_its_own_must_announce_it_or_be_in_the_url(stack, tmp_path):
    authority = Authority(tmp_path / "ca", ["localhost"])
    cluster = stack.enter_context(Cluster(tmp_path, authority))
    url = by_name(cluster.url)
    primary = cluster.primary()
    cert, key = authority.issue("node", ["node.invalid"])
    primary.ask("CONFIG", "SET", "tls-cert-file", str(cert), "tls-key-file", str(key))

    with pytest.raises(StoreUnavailable) as refusal:
        open_store(stack, url)
    assert "is not valid for 127.0.0.1, localhost" in refusal.value.reason

    # The first seed answers, so the second is never looked up.
    assert open_store(stack, url.replace("?", ",node.invalid?")).revision() == 0

    primary.ask("CONFIG", "SET", "cluster-announce-hostname", "node.invalid")
    eventually(lambda: "node.invalid" in repr(cluster.nodes[0].ask("CLUSTER", "SLOTS")))
    assert open_store(stack, url).revision() == 0

    cert, key = Authority(tmp_path / "stranger").issue("node", ["node.invalid", "localhost"])
    primary.ask("CONFIG", "SET", "tls-cert-file", str(cert), "tls-key-file", str(key))
    with pytest.raises(StoreUnavailable) as refusal:
        open_store(stack, url)
    assert "CERTIFICATE_VERIFY_FAILED" in refusal.value.reason


def test_sentinels_and_a_primary_whose_certificates_have_only_names_are_verified(stack, tmp_path):
    sentinels = stack.enter_context(Sentinels(tmp_path, 1, Authority(tmp_path / "ca", ["localhost"])))
    assert open_store(stack, by_name(sentinels.url)).revision() == 0
    with pytest.raises(StoreUnavailable) as refusal:
        open_store(stack, sentinels.url)
    assert "is not valid for 127.0.0.1" in refusal.value.reason


def test_a_store_that_is_too_old_is_refused_before_anything_is_written(stack, tmp_path):
    old = stack.enter_context(Redis(tmp_path / "old", 'rename-command INFO ""', 'rename-command XLEN ""'))
    with pytest.raises(SetupError, match=r"needs Redis 5\.0 or later"):
        open_store(stack, old.url)
    assert old.ask("DBSIZE") == 0


def test_a_url_of_the_wrong_kind_is_told_what_it_points_at(stack, tmp_path):
    cluster = stack.enter_context(Cluster(tmp_path))
    url = cluster.nodes[0].url
    for wrong_url in (url, f"{url}/1"):
        assert "redis+cluster://" in run_pfdf("backup", tmp_path / "file", redis_url=wrong_url).stderr
    sentinel = stack.enter_context(Redis(tmp_path / "sentinel", sentinel=True))
    assert "redis+sentinel://" in run_pfdf("backup", tmp_path / "file", redis_url=sentinel.url).stderr


def test_the_manuals_rights_suffice_in_a_cluster_that_counts_all_of_cluster_as_dangerous(stack, tmp_path):
    """Redis 6 does. Later versions are made to, with `-cluster`."""
    (rights,) = re.findall(r"~\{pfdf\}:\*[^`\n]*", (ROOT / "docs/operations.md").read_text())
    rules = rights.replace("-@dangerous", "-@dangerous -cluster").split()
    cluster = stack.enter_context(Cluster(tmp_path))
    for node in cluster.nodes:
        node.ask("ACL", "SETUSER", "pfdf", "on", ">secret", *rules)
    url = f"redis+cluster://pfdf:secret@127.0.0.1:{cluster.nodes[0].port}"
    done = run_pfdf("backup", tmp_path / "file", redis_url=url)
    assert done.returncode == 0, done.stderr
