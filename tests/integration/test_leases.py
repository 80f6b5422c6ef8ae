"""Who delivers, when the holder of the lease or its store is slow, paused or cut off."""

import asyncio
import sys
import threading
import time

import pytest

from pfdf.domain.callbacks import CallbackRule
from pfdf.peers.http import HttpClient, Request
from pfdf.peers.targets import Resolver
from pfdf.store.connection import Connection
from pfdf.store.log import READ_LOG_PAGE, LogReader
from tests.support.links import Link, Network, Shape
from tests.support.listener import HANG, Listener
from tests.support.parties import Smf
from tests.support.server import AF, SMF, application, eventually, pfd, transaction
from tests.support.stores import Sentinels, hung, through

# The first worker gets a background task that no cancellation ends.
DEAF = """
import asyncio, pathlib, sys
from pfdf.cli import main
from pfdf.delivery.dispatcher import Dispatcher

async def run(self, real=Dispatcher.run, mark=pathlib.Path("deaf")):
    if mark.exists():
        return await real(self)
    mark.touch()
    while True:
        try:
            await asyncio.sleep(1000)
        except asyncio.CancelledError:
            pass

Dispatcher.run = run
main()
"""


def test_a_cancellation_that_comes_with_the_answer_is_not_lost(stack):
    peer = stack.enter_context(Listener())

    async def survivors():
        client, survived = HttpClient(Resolver(CallbackRule(private=True)), 5, lambda builder: builder), 0
        for turns in range(40):
            task = asyncio.create_task(client.send(Request("POST", peer.url, b"[]")))
            for _ in range(turns % 8 + 1):
                time.sleep(0.01)  # noqa: ASYNC251 (the answer must come while the loop stands still)
                await asyncio.sleep(0)
            if task.cancel():
                await asyncio.wait([task])
                survived += not task.cancelled()
        return survived

    assert asyncio.run(survivors()) == 0


def test_deliveries_go_on_when_smfs_answer_just_as_the_lease_lapses(start, stack, store):
    server, answering = start(redis_url=store.url, lease_time=1), threading.Event()
    in_hand = []

    def answer_when_told(request):
        in_hand.append(request)
        answering.wait(30)

    smfs = [stack.enter_context(Smf(answer_when_told, release=None)) for _ in range(8)]
    for smf in smfs:
        server.subscribe(smf.uri)
    server.add()
    eventually(lambda: len(in_hand) == len(smfs))  # The leader cannot read the write from a store that hangs.
    with hung(store):
        time.sleep(1)
        answering.set()
        time.sleep(1.5)
    eventually(lambda: server.request("POST", f"{AF}/af/transactions", transaction(application("after"))).ok)
    eventually(lambda: all("after" in smf.held for smf in smfs))


def test_a_worker_whose_background_task_does_not_end_is_replaced(start, store, smf):
    server = start(command=[sys.executable, "-c", DEAF, "serve"], redis_url=store.url, lease_time=1)
    server.subscribe(smf.uri)
    key, _ = server.add()
    eventually(server.delivers)
    eventually((server.folder / "deaf").exists)  # The task starts a moment after the lease is taken.
    workers = server.workers()
    store.ask("HSET", "{pfdf}:leases", "delivery", "another")
    eventually(lambda: key in smf.held)
    assert "the duty delivery does not end" in server.log
    assert server.workers() != workers


def test_a_large_write_comes_through_a_slow_link(start, stack, store):
    link, smf = stack.enter_context(Link(store.port)), stack.enter_context(Smf(release=None))
    slow = start(redis_url=through(link, store))
    slow.subscribe(smf.uri)
    fast = start(redis_url=store.url, faces="af")
    link.shape.rate = 250_000
    fast.add(pfd(urls=["x" * 1_400_000]), app_id="big")
    eventually(lambda: "big" in smf.held)
    assert "unavailable" not in slow.log
    slow.add(pfd(urls=["y" * 500_000]))


def test_the_log_is_paged_by_bytes(start, stack, store):
    start(redis_url=store.url).provision(*(application(str(n), pfd(urls=["x" * 100_000])) for n in range(30)))
    stack.callback((connection := Connection(store.url)).close)
    reading, sizes = LogReader(connection.keys), []
    while reading.state == "more":
        page = reading.take_page(connection.run_script(READ_LOG_PAGE, reading.keys, reading.arguments))
        sizes.append(sum(len(record) for _, record in page))
    assert sum(sizes) > 3_000_000
    assert max(sizes) < 700_000


def test_a_holder_that_is_behind_the_store_gives_way(start, stack, store):
    link, smf = stack.enter_context(Link(store.port)), stack.enter_context(Smf(release=None))
    slow = start(redis_url=through(link, store), lease_time=2)
    slow.subscribe(smf.uri)
    eventually(slow.delivers)
    fast = start(redis_url=store.url, lease_time=2)
    link.shape.rate = 50_000
    fast.add(pfd(urls=["x" * 3_000_000]), app_id="big")
    eventually(lambda: "big" in smf.held)
    assert "behind the store" in slow.log
    assert slow.get("/readyz").status_code == 503
    link.shape.rate = 0


@pytest.mark.parametrize("receiver", ["smf", "af"])
def test_a_holder_that_reaches_nobody_gives_way_to_another_node(start, stack, store, receiver):
    walled = {"denied_callback_networks": "127.0.0.0/8"}
    first, heard = start(redis_url=store.url, lease_time=1, workers=2, **walled), stack.enter_context(Listener())
    eventually(lambda: {"delivery", "reports"} <= first.status()["duties"].keys())
    second = start(redis_url=store.url, lease_time=1)
    if receiver == "smf":
        second.subscribe(heard.url)
    test = {"supportedFeatures": "8", "notificationDestination": heard.url, "requestTestNotification": True}
    second.provision(application("a"), **test if receiver == "af" else {})
    heard.wait()


def test_a_holder_with_no_other_node_keeps_trying(start, stack):
    server, smf = start(lease_time=1, notify_timeout=0.2, workers=2), stack.enter_context(Smf(lambda _: HANG))
    server.subscribe(smf.uri)
    server.add()
    smf.wait(5)
    assert "left to another node" not in server.log


def test_a_lease_counts_only_once_the_replicas_have_it(start, stack, tmp_path):
    stores, away = stack.enter_context(Sentinels(tmp_path, 1)), Smf()
    server = start(redis_url=stores.url, wait_replicas=1, lease_time=2, stall_time=1)
    server.subscribe(away.uri)
    key, _ = server.add()
    eventually(lambda: server.status()["subscribers"][0]["lastError"])  # So the worker has the lease.
    with hung(stores.servers[1]):
        eventually(lambda: "lost the lease for delivery" in server.log)
        server.expect(503, "POST", f"{AF}/af/transactions", transaction(application("unreplicated")))
        stack.enter_context(away)
        with stores.servers[0].recording() as commands:
            # Each try to take the lease ends in a WAIT. If one counted, deliveries would start before the next.
            eventually(lambda: sum(words[0] == "WAIT" for words in commands()) >= 3)
        assert not away.received
        assert server.status()["stalled"]
    eventually(lambda: key in away.held)


def test_in_a_partition_nodes_follow_the_majority_of_sentinels(start, stack, smf, tmp_path):
    network = Network()
    stores = stack.enter_context(Sentinels(tmp_path, network=network))
    settings = {"lease_time": 2}
    cut_off = start(redis_url=f"{stores.url}&client_name=node1", **settings)
    cut_off.subscribe(smf.uri)
    eventually(cut_off.delivers)
    sees_all = start(redis_url=stores.url, **settings)
    eventually(stores.acquainted)
    network.troubles.append(({"a", "s0", "node1"}, Shape(cut=True)))
    eventually(lambda: stores.primary() is stores.servers[1], 60)
    (worker,) = sees_all.workers()
    eventually(lambda: b"/%d/" % worker in (stores.servers[1].ask("HGET", "{pfdf}:leases", "delivery") or b""))
    key, _ = sees_all.add()
    assert stores.servers[1].ask("HEXISTS", "{pfdf}:records", f"a:{key}")
    cut_off.expect(503, "GET", f"{SMF}/applications/{key}")
    cut_off.expect(503, "GET", "/readyz")
    eventually(lambda: key in smf.held)
    network.troubles.clear()
    eventually(lambda: cut_off.get(f"{SMF}/applications/{key}").ok)
