"""Connections to the store that lead to the wrong server, or nowhere, or that deliver late."""

import shutil
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from pfdf.domain.headers.timing import timing_headers
from tests.support.links import Link
from tests.support.parties import Af, Smf
from tests.support.server import AF, SMF, Client, application, eventually, pfd, run_pfdf, transaction
from tests.support.stores import DURABLE, Redis, down, through


@pytest.fixture
def link(stack, store):
    return stack.enter_context(Link(store.port))


def hold_commit(link, sign, *, break_connection=False):
    """Holds up the next request that has `sign` in it. Gives the function that lets it go on."""
    caught, released, held_connections = threading.Event(), threading.Event(), []

    def intercept(data, near):
        if sign in data and b"nonce" in data and not caught.is_set():
            held_connections.append(near)
            caught.set()
            if break_connection:
                near.shutdown(socket.SHUT_RDWR)
            released.wait(30)

    def release():
        assert caught.is_set()
        released.set()
        # Its sender has gone, so the link closes the connection once the store has dealt with the request.
        eventually(lambda: held_connections[0].fileno() == -1)

    link.intercept = intercept
    release.caught = caught
    return release


@pytest.mark.parametrize("writes", [True, False], ids=["writing", "only reading"])
def test_after_a_failover_behind_one_address_connections_are_made_anew(start, stack, store, link, tmp_path, writes):
    successor = stack.enter_context(Redis(tmp_path / "next", *DURABLE, f"replicaof 127.0.0.1 {store.port}"))
    server = start(redis_url=through(link, store))
    key, target = server.add()
    eventually(lambda: successor.ask("HEXISTS", "{pfdf}:records", f"a:{key}"))
    successor.ask("REPLICAOF", "NO", "ONE")
    link.target = successor.port
    store.ask("REPLICAOF", "127.0.0.1", 9)  # It never catches up.
    other = server if writes else start(redis_url=successor.url)
    eventually(lambda: other.request("PUT", target.removeprefix(server.url), application(key, pfd("new"))).ok)
    eventually(lambda: server.held([key]) == {key: {"new": pfd("new")}})


def test_a_black_holed_connection_holds_no_request_for_long(start, store, link):
    server = start(redis_url=through(link, store))
    targets = [server.provision(application(str(number)))["self"] for number in range(3)]
    server.expect(204, "DELETE", targets.pop())
    for target in targets:
        link.swallow_open_connections()
        eventually(lambda target=target: server.request("DELETE", target, timeout=15).ok)


@pytest.mark.parametrize("how", ["times out", "breaks"])
def test_a_commit_that_was_given_up_cannot_land_later(start, store, link, how):
    server = start(redis_url=through(link, store))
    key, target = server.add()
    release = hold_commit(link, b"delayed", break_connection=how == "breaks")
    server.expect(503, "PUT", target, application(key, pfd("delayed")))
    release()
    assert server.held([key]) == {key: {"p": pfd()}}


def hold_until_expired(link, *signs):
    """Hold up a commit that has all these signs until a request has timed out.

    Return that request's headers, and an event that is set once the commit is caught.
    """
    caught = threading.Event()
    sent_at = time.time()

    def intercept(data, _near):
        if all(sign in data for sign in signs):
            caught.set()
            eventually(lambda: time.time() > sent_at + 2.01)

    link.intercept = intercept
    return timing_headers(sent_at, 2), caught


def test_a_commit_that_reaches_the_store_after_its_client_gave_up_is_refused(start, store, link):
    server = start(redis_url=through(link, store), store_timeout=30)
    key, target = server.add()
    headers, caught = hold_until_expired(link, b"delayed", b"nonce")
    server.expect(504, "PUT", target, application(key, pfd("delayed")), headers=headers)
    assert caught.is_set()
    assert server.held([key]) == {key: {"p": pfd()}}


def test_a_subscription_that_was_stored_in_time_is_never_answered_with_504(start, store, link, smf):
    server = start(redis_url=through(link, store), store_timeout=30)
    headers, caught = hold_until_expired(link, b"unconfirmed", b'"HDEL"')  # The subscription's confirmation
    server.subscribe(smf.uri, headers=headers)
    assert caught.is_set()


@pytest.mark.parametrize("repeat", ["the application", "the transaction"])
def test_a_commit_whose_node_died_cannot_overtake_a_write_that_changes_nothing(start, store, link, repeat):
    doomed, other = start(redis_url=through(link, store), store_timeout=30), start(redis_url=store.url)
    created = other.provision(application("a"))
    release = hold_commit(link, b"delayed")
    with ThreadPoolExecutor() as pool:
        pool.submit(
            doomed.request,
            "PUT",
            f"{created['self']}/applications/a".replace(other.url, ""),
            application("a", pfd("delayed")),
        )
        assert release.caught.wait(20)
        doomed.kill()
    if repeat == "the application":
        other.expect(200, "PUT", f"{created['self']}/applications/a", application("a"))
    else:
        other.expect(200, "PUT", created["self"], transaction(application("a")))
    release()
    assert other.held(["a"]) == {"a": {"p": pfd()}}


def test_a_subscription_that_is_repeated_after_a_503_exists_once(start, stack, store, smf, tmp_path):
    server, body = start(redis_url=store.url, wait_replicas=1), {"notifyUri": smf.uri, "supportedFeatures": "0"}
    for _ in range(2):
        server.expect(503, "POST", f"{SMF}/subscriptions", body)
    stack.enter_context(Redis(tmp_path / "replica", *DURABLE, f"replicaof 127.0.0.1 {store.port}"))
    link = eventually(lambda: server.request("POST", f"{SMF}/subscriptions", body).headers.get("Location"))
    assert [each["id"] for each in server.status()["subscribers"]] == [link.rpartition("/")[2]]


def test_equal_subscriptions_that_were_each_acknowledged_stay_apart(start, smf):
    server = start(workers=2, max_identical_subscriptions=24)
    with ThreadPoolExecutor(8) as pool:
        links = set(pool.map(lambda _: Client(server.url).subscribe(smf.uri), range(24)))
    assert len(links) == len(server.status()["subscribers"]) == 24


@pytest.mark.parametrize("way_back", ["restore", "the store's files"])
def test_smfs_that_subscribed_or_moved_since_are_kept_and_corrected(start, stack, store, tmp_path, way_back):
    server, (newcomer, mover) = start(redis_url=store.url), (stack.enter_context(Smf()) for _ in range(2))
    moving, (key, target) = server.subscribe(Smf().uri), server.add()
    if way_back == "restore":
        assert run_pfdf("backup", tmp_path / "past", redis_url=store.url).returncode == 0
    else:
        shutil.copytree(store.folder / "appendonlydir", tmp_path / "past")
    link = server.subscribe(newcomer.uri)
    server.expect(200, "PUT", moving, {"notifyUri": mover.uri, "supportedFeatures": "0"})
    server.provision(application("later"))
    server.expect(200, "PUT", target, application(key, pfd("lost")))
    eventually(lambda: newcomer.held == mover.held == server.held([key, "later"]))
    if way_back == "restore":
        assert run_pfdf("restore", tmp_path / "past", "--yes", redis_url=store.url).returncode == 0
    else:
        with down(store):
            shutil.rmtree(store.folder / "appendonlydir")
            shutil.copytree(tmp_path / "past", store.folder / "appendonlydir")
    eventually(lambda: newcomer.held == mover.held == {key: {"p": pfd()}})
    server.expect(204, "DELETE", link)
    assert store.ask("HGET", "{pfdf}:counts", "subscriptions") == b"1"


def test_a_write_while_the_stores_clock_ran_ahead_stops_nothing_that_is_timed(start, stack, store):
    ahead = f"{int((time.time() + 365 * 86400) * 1000)}-1"  # All that such a write leaves behind
    store.ask("XADD", "{pfdf}:log", ahead, "records", 0)
    store.ask("HSET", "{pfdf}:meta", "head", ahead)
    server, af = start(redis_url=store.url, tombstone_time=1, report_retention=2), stack.enter_context(Af())
    server.subscribe(Smf().uri)
    for key, destination in (("heard", af.url), ("unheard", Af().url)):
        members = {"supportedFeatures": "2", "notificationDestination": destination}
        server.provision(application(key, allowedDelay=1), **members)
    server.expect(204, "DELETE", server.add(app_id="gone")[1])
    assert af.wait().body == [{"externalAppIds": ["heard"], "failureCode": "MALFUNCTION"}]
    assert server.status()["subscribers"][0]["lagSeconds"] > 0.5
    eventually(lambda: not store.ask("HEXISTS", "{pfdf}:records", "a:gone") and "dropped message" in server.log)


def test_a_restore_succeeds_while_an_af_writes(start, tmp_path):
    server, done, file = start(), threading.Event(), tmp_path / "backup"
    server.provision(*(application(f"filler{number}") for number in range(3000)))
    (key, link), (busy, busy_link) = server.add(), server.add()
    assert run_pfdf("backup", file, **server.settings).returncode == 0
    server.expect(204, "DELETE", link)

    def write():
        client, number = Client(server.url, None), 0
        while not done.wait(0.02):
            assert client.request("PUT", busy_link, application(busy, pfd(str(number := number + 1)))).status_code in (
                200,
                503,
            )

    with ThreadPoolExecutor() as pool:
        writer = pool.submit(write)
        restored = run_pfdf("restore", file, "--yes", **server.settings)
        done.set()
        writer.result()
    assert restored.returncode == 0, restored.stderr
    assert server.fetch(key)
    server.add()


def test_a_post_whose_node_died_cannot_land_after_all_were_deleted(start, store, link):
    doomed, other = start(redis_url=through(link, store), store_timeout=30), start(redis_url=store.url)
    release = hold_commit(link, b"delayed")
    with ThreadPoolExecutor() as pool:
        pool.submit(doomed.provision, application("delayed"))
        assert release.caught.wait(20)
        doomed.kill()
    other.expect(204, "DELETE", f"{AF}/af/transactions")
    release()
    assert other.fetch("delayed") is None


def test_others_long_jobs_do_not_excuse_a_black_holed_connection_for_ever(start, store, link):
    server, done = start(redis_url=through(link, store)), threading.Event()
    other = start(redis_url=store.url, release=None)
    large = other.provision(*(application(str(number)) for number in range(2100)))["self"]
    _, target = server.add()
    long_reads = []

    def keep_announcing():
        while not done.wait(0.3):
            long_reads.append(other.get(large).status_code)

    with ThreadPoolExecutor() as pool:
        pool.submit(keep_announcing)
        try:
            eventually(lambda: len(long_reads) >= 2)
            link.swallow_open_connections()
            eventually(lambda: server.request("DELETE", target, timeout=15).ok)
        finally:
            done.set()
