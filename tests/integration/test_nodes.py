"""Several nodes on one store."""

import os
import signal

import pytest

from pfdf.store.change import WriteSettings
from pfdf.store.connection import Connection
from pfdf.store.store import Store
from tests.support.certificates import Authority
from tests.support.server import AF, Client, application, eventually, pfd, transaction
from tests.support.stores import DURABLE, Cluster, Redis, Sentinels


@pytest.mark.parametrize("secure", [False, True], ids=["plain", "tls"])
@pytest.mark.parametrize("kind", ["single", "sentinel", "cluster"])
def test_a_write_is_visible_to_the_next_fetch_on_any_node(start, stack, smf, tmp_path, kind, secure):
    tls = Authority(tmp_path / "ca") if secure else None
    if kind == "single":
        url = stack.enter_context(Redis(tmp_path / "redis", *DURABLE, tls=tls)).url + "/3"
        url = url.replace("redis:", "rediss:") + f"?ssl_ca_certs={tls.ca}" if tls else url
    else:
        url = stack.enter_context(Sentinels(tmp_path, 1, tls) if kind == "sentinel" else Cluster(tmp_path, tls)).url
    one, two = start(redis_url=url), start(redis_url=url, workers=2)
    two.subscribe(smf.uri)
    key, link = one.add()
    for number in range(25):
        one.expect(200, "PUT", link, application(key, pfd(str(number))))
        assert Client(two.url).fetch(key)["pfds"] == [pfd(str(number))]
    eventually(lambda: smf.held == one.held([key]))
    assert "ss/word" not in one.log


def test_a_dead_nodes_subscriptions_move_to_another(start, stack, smf, tmp_path):
    url = stack.enter_context(Redis(tmp_path / "redis", *DURABLE)).url
    first = start(redis_url=url)
    first.subscribe(smf.uri)
    first.add()
    agent = smf.wait().headers["user-agent"]
    second = start(redis_url=url)
    os.kill(first.workers()[0], signal.SIGKILL)
    first.stop(signal.SIGKILL)
    key, _ = second.add()
    eventually(lambda: key in smf.held)
    assert smf.recorded()[-1].headers["user-agent"] == agent


def test_a_write_is_acknowledged_only_once_a_replica_has_it(start, stack, tmp_path):
    stores = stack.enter_context(Sentinels(tmp_path, 1))
    server = start(redis_url=stores.url, wait_replicas=1)
    key, link = server.add()
    assert stores.servers[1].ask("HEXISTS", "{pfdf}:records", f"a:{key}")
    stores.servers[1].kill()
    server.expect(503, "POST", f"{AF}/af/transactions", transaction(application("other")))
    for _ in range(2):  # The repeat changes nothing, and yet must not pass for safe.
        server.expect(503, "PUT", link, application(key, pfd("new")))


def test_a_repeat_is_not_refused_on_account_of_a_first_try_that_no_replica_has(start, stack, store, smf, tmp_path):
    """A client would take such a 404 or 412 as proof that its first try is safe. `pfdf apply` did."""
    replica_lines = [*DURABLE, f"replicaof 127.0.0.1 {store.port}"]
    server = start(redis_url=store.url, wait_replicas=1)
    with Redis(tmp_path / "replica", *replica_lines):
        eventually(lambda: server.request("DELETE", f"{AF}/af/transactions").ok)
        key, changed_link = server.add()
        _, removed_link = server.add()
        subscription_link = server.subscribe(smf.uri)
    if_match = {"If-Match": server.request("GET", changed_link).headers["ETag"]}

    def statuses():
        return [
            server.request("PUT", changed_link, application(key, pfd("new")), headers=if_match).status_code,
            server.request("DELETE", removed_link).status_code,
            server.request("DELETE", subscription_link).status_code,
        ]

    assert statuses() == [503, 503, 503]
    assert statuses() == [503, 503, 503]
    stack.enter_context(Redis(tmp_path / "new replica", *replica_lines))
    eventually(lambda: server.request("DELETE", f"{AF}/another/transactions").ok)
    assert statuses() == [412, 404, 404]


def test_the_log_is_bounded_and_revisions_rise_whatever_the_clock_does(stack, tmp_path):
    server = stack.enter_context(Redis(tmp_path / "redis"))
    store = Store(Connection(server.url), WriteSettings(log_length=5))
    stack.callback(store.connection.close)
    future, revisions = 4_000_000_000_000, []
    for beyond in (future, *[0] * 9):
        change = store.change()
        change.take_revision(beyond)
        revisions.append(change.commit())
    assert revisions == list(range(future + 1, future + 11))
    assert server.ask("XLEN", "{pfdf}:log") == 5
