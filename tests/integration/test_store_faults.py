"""The store is down, hung, full, or back from the past."""

import os
import resource
import shutil
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from pfdf.service import make_store
from pfdf.settings import Settings
from pfdf.store import tombstones
from pfdf.store.log import READ_LOG_PAGE, LogReader
from tests.support.links import Link
from tests.support.parties import Af, Smf
from tests.support.server import AF, SMF, Client, Server, application, eventually, pfd, transaction, unique
from tests.support.stores import Redis, down, hung, through


def try_write(server, *pfds, key=None):
    return server.request("POST", f"{AF}/af/transactions", transaction(application(key or unique(), *pfds)))


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("outage", [down, hung])
def test_without_the_store_fetch_serves_what_it_can_vouch_for(start, store, smf, outage, fast):
    server = start(redis_url=store.url, fast_fetch=fast)
    server.subscribe(smf.uri)
    (key, link), (gone, gone_link) = server.add(), server.add()
    server.expect(204, "DELETE", gone_link)
    server.expect(200, "GET", "/readyz")
    with outage(store):
        refused = try_write(server)
        assert (refused.status_code, refused.headers["Retry-After"], refused.json()["cause"]) == (
            503,
            "1",
            "NF_CONGESTION",
        )
        assert server.held([key]) == {key: {"p": pfd()}}
        assert server.fetch(key)
        for target in ("/unknown", f"/{gone}", f"?application-ids={key},unknown"):
            server.expect(503, "GET", f"{SMF}/applications{target}")
        server.expect(503, "POST", f"{SMF}/applications/partialpull", [{"applicationId": "unknown"}])
        server.expect(503, "GET", "/readyz")
        server.expect(200, "GET", "/healthz")
    eventually(lambda: server.get("/readyz").ok and server.request("PUT", link, application(key, pfd("after"))).ok)
    eventually(lambda: smf.held == {key: {"after": pfd("after")}})


def test_a_worker_that_starts_without_the_store_vouches_for_nothing(start, store):
    server = start(redis_url=store.url)
    key, _ = server.add()
    with down(store):
        os.kill(server.workers()[0], signal.SIGKILL)
        eventually(server.answers)
        server.expect(503, "GET", f"{SMF}/applications/{key}")
    eventually(lambda: server.get(f"{SMF}/applications/{key}").ok)


def test_the_embedded_store_is_restarted_when_it_dies(start, smf):
    server = start()
    server.subscribe(smf.uri)
    key, _ = server.add()
    os.kill(server.store(), signal.SIGKILL)
    eventually(lambda: try_write(server, key="after").ok)
    eventually(lambda: smf.held.keys() == server.held([key, "after"]).keys() == {key, "after"})
    assert "restarting it" in server.log


def fill(server):
    """The ids that were acknowledged before the first refusal."""
    keys = []
    while (answer := try_write(server, pfd(urls=["x" * 200_000]), key=f"big{len(keys)}")).ok:
        keys.append(f"big{len(keys)}")
        assert len(keys) < 200
    assert answer.status_code == 503
    assert keys
    return keys


def test_a_full_store_refuses_writes_loses_nothing_and_still_delivers(start, stack):
    server, late = start(store_max_megabytes=6), Smf()
    server.subscribe(late.uri)
    keys = fill(server)
    server.restart(store_max_megabytes=2)
    assert try_write(server).status_code == 503
    assert list(server.held([*keys, f"big{len(keys)}"])) == keys
    stack.enter_context(late)
    eventually(lambda: sorted(late.held) == sorted(keys))
    server.expect(204, "DELETE", f"{AF}/af/transactions")
    eventually(lambda: not late.held)
    server.restart(store_max_megabytes=6)
    assert fill(server)


def test_a_full_store_still_lets_an_acknowledged_message_go(start, stack):
    server, af = start(store_max_megabytes=6), Af()
    test = {"supportedFeatures": "8", "notificationDestination": af.url, "requestTestNotification": True}
    server.provision(application("a"), **test)
    fill(server)
    server.restart(store_max_megabytes=2)
    stack.enter_context(af).wait()
    eventually(lambda: server.expect(200, "GET", "/pfdf-admin/v1/status")["pendingReports"] == 0)


def test_a_full_disk_refuses_writes_and_loses_nothing(start):
    """A limit on the size of files fails the store's writes as a full disk does."""
    server = start()
    for pid in (server.supervisor(), server.store()):
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (1_000_000, resource.RLIM_INFINITY))
    keys = fill(server)
    assert list(server.held(keys)) == keys
    server.restart()
    assert list(server.held([*keys, f"big{len(keys)}"])) == keys
    assert try_write(server).ok


def test_a_store_that_evicts_or_forgets_is_warned_about(start, stack, store, tmp_path):
    careless = stack.enter_context(Redis(tmp_path / "careless", "maxmemory-policy allkeys-lru"))
    log = start(redis_url=careless.url).log
    assert "evicts keys" in log
    assert "does not persist" in log
    assert "WARNING" not in start(redis_url=store.url).log


@pytest.mark.parametrize("writes_first", [False, True])
def test_when_the_store_goes_back_in_time_everyone_is_brought_to_the_truth(start, store, smf, tmp_path, writes_first):
    server = start(redis_url=store.url)
    server.subscribe(smf.uri, features="1")
    (changed, link), (removed, removed_link) = server.add(pfd("a")), server.add()
    with down(store):
        shutil.copytree(store.folder / "appendonlydir", tmp_path / "past")
    eventually(lambda: server.request("PATCH", link, {"pfds": {"lost": pfd("lost")}}).ok)
    server.expect(204, "DELETE", removed_link)
    created, _ = server.add()
    keys, stamp = [changed, removed, created], server.fetch(changed, "10")["pfdTimestamp"]
    eventually(lambda: smf.held == server.held(keys))

    (worker,) = server.workers()
    os.kill(worker, signal.SIGSTOP)
    with down(store):
        shutil.rmtree(store.folder / "appendonlydir")
        shutil.copytree(tmp_path / "past", store.folder / "appendonlydir")
    truth = {changed: {"a": pfd("a")}, removed: {"p": pfd()}}
    if writes_first:  # The head is then later than the one that the frozen worker knows.
        with Server(tmp_path / "other", redis_url=store.url) as other:
            other.expect(200, "PATCH", link.replace(server.url, ""), {"pfds": {"new": pfd("new")}})
        truth[changed]["new"] = pfd("new")
    os.kill(worker, signal.SIGCONT)
    assert server.held(keys) == truth
    eventually(lambda: smf.held == truth)
    (pulled,) = server.expect(
        200, "POST", f"{SMF}/applications/partialpull", [{"applicationId": changed, "pfdTimestamp": stamp}]
    )
    assert ("partialFlag" not in pulled, pulled["pfds"]) == (True, list(truth[changed].values()))


@pytest.mark.parametrize("bound", [{"tombstone_time": 0.2}, {"max_tombstones": 1}])
def test_a_subscriber_behind_the_tombstones_still_hears_of_removals(start, stack, bound):
    server, smf = start(history_length=2, **bound), stack.enter_context(Smf())
    server.subscribe(smf.uri, features="1")
    (kept, link), doomed = server.add(pfd("a"), pfd("b")), [server.add() for _ in range(5)]
    eventually(lambda: len(smf.held) == 6)
    smf.stop()
    for _, each in doomed:
        server.expect(204, "DELETE", each)
    for number in range(40):
        server.expect(200, "PUT", link, application(kept, pfd("a"), pfd(str(number))))
    with redis.Redis(unix_socket_path=str(server.store_socket)) as client:
        eventually(lambda: client.hlen("{pfdf}:records") <= 4)
        assert client.llen(f"{{pfdf}}:history:a:{kept}") == 2
        assert len(client.hget("{pfdf}:records", f"a:{kept}")) < 1400
    server.restart(signal.SIGKILL)
    smf.start()
    eventually(lambda: smf.held == {kept: {"a": pfd("a"), "39": pfd("39")}})


def test_a_worker_behind_the_tombstones_reloads(start):
    first = start(tombstone_time=0.1)
    second = start(redis_url=f"unix://{first.store_socket}")
    key, link = first.add()
    assert second.fetch(key)
    os.kill(second.workers()[0], signal.SIGSTOP)
    first.expect(204, "DELETE", link)
    with redis.Redis(unix_socket_path=str(first.store_socket)) as client:
        eventually(lambda: not client.hlen("{pfdf}:records"))
    os.kill(second.workers()[0], signal.SIGCONT)
    assert second.fetch(key) is None


def test_tombstones_that_go_between_two_pages_make_the_reader_start_over(start, stack):
    server = start(faces="af")  # So that it prunes nothing itself.
    store = make_store(Settings(), f"unix://{server.store_socket}")
    stack.callback(store.connection.close)
    server.provision(*(application(str(number)) for number in range(3500)))
    with store.connection.client() as client:
        reading = LogReader(store.keys, client.hget(store.keys.meta, "head"))
    server.expect(204, "DELETE", f"{AF}/af/transactions")
    states = []
    for _ in range(2):
        reading.take_page(store.connection.run_script(READ_LOG_PAGE, reading.keys, reading.arguments))
        states.append(reading.state)
        while expired := tombstones.find_expired(store, 0, 100):
            tombstones.drop(store.change(), expired)
    assert states == ["more", "behind"]


def test_a_worker_on_a_slow_link_recovers(start, store, stack):
    link = stack.enter_context(Link(store.port))
    server = start(redis_url=through(link, store))
    key, target = server.add()
    link.shape.delay = 0.15
    with hung(store):
        eventually(lambda: not server.get("/readyz").ok)
    eventually(lambda: server.request("PUT", target, application(key, pfd("new"))).ok, 40)
    eventually(lambda: server.get("/readyz").ok)
    assert server.fetch(key)["pfds"] == [pfd("new")]


def test_overload_is_refused_at_once_and_fetch_goes_on(start, stack):
    server = start(max_pending_requests=2)
    key, _ = server.add()
    head = f"POST {AF}/af/transactions HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\nContent-Length: 9\r\n"
    slow = [stack.enter_context(socket.create_connection(("127.0.0.1", server.port))) for _ in range(2)]
    for connection in slow:
        connection.sendall(f"{head}Expect: 100-continue\r\n\r\n".encode())
        assert b" 100 " in connection.recv(100)
    refused = try_write(server)
    assert (refused.status_code, refused.headers["Retry-After"]) == (503, "1")
    assert server.fetch(key)
    slow[0].close()
    eventually(lambda: try_write(server).ok)


def test_a_queue_of_writes_at_a_hung_store_is_refused_not_kept_waiting(start, store):
    server = start(redis_url=store.url)
    with hung(store), ThreadPoolExecutor(60) as pool:
        assert set(pool.map(lambda _: try_write(Client(server.url)).status_code, range(60))) == {503}
