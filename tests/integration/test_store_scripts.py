"""The store's scripts declare every key that they touch, and none stops halfway while a Cluster moves the slot."""

from pathlib import Path

import pytest
import redis

import pfdf.store
from pfdf.domain.application import Application
from pfdf.errors import StoreUnavailable
from pfdf.store import history_account
from pfdf.store.backup import take_snapshot
from pfdf.store.change import WriteSettings
from pfdf.store.connection import Connection, Script
from pfdf.store.connection.blocking import LONG_JOB_RECORDS
from pfdf.store.mirror.waiters import READ_REVISIONS
from pfdf.store.restore import restore
from pfdf.store.store import Store, count_request
from tests.support.server import AF, application, eventually, pfd, transaction
from tests.support.stores import Cluster

SCRIPT_NAMES = {path.stem for path in (Path(pfdf.store.__file__).parent / "lua").glob("*.lua")}
ONLY_INCLUDED = {"history"}


@pytest.fixture
def cluster(stack, tmp_path):
    return stack.enter_context(Cluster(tmp_path))


def open_store(stack, url, **write_settings):
    store = Store(Connection(url), WriteSettings(**write_settings))
    stack.callback(store.connection.close)
    return store


def version(name, ids):
    """A transaction in which each of these applications has one PFD of this name."""
    return transaction(*(application(each, pfd(name)) for each in ids))


def contents(server):
    """The records and the indexes that a server of the Cluster holds."""
    hashes = [server.ask("HGETALL", f"{{pfdf}}:{name}") for name in ("records", "owners", "counts")]
    return hashes, server.ask("HGET", "{pfdf}:meta", "head")


@pytest.mark.parametrize("moved_keys", [[], ["{pfdf}:history:a:app280"]], ids=["none moved", "one history moved"])
def test_a_large_write_is_refused_whole_while_the_slot_moves_and_stored_afterwards(start, cluster, moved_keys):
    server = start(redis_url=cluster.url)
    ids = [f"app{number}" for number in range(300)]
    link = server.expect(201, "POST", f"{AF}/af/transactions", version("first", ids))["self"]
    server.expect(200, "PATCH", link, {"pfdDatas": version("second", ids[:290])["pfdDatas"]})  # Ten have no history.
    server.expect(204, "DELETE", server.add()[1])  # Now the key for tombstones exists too.
    source = cluster.primary()
    before = contents(source)

    with cluster.moving_slot() as move:
        for key in moved_keys:
            move(key)
        server.expect(503, "PUT", link, version("third", ids))
        assert contents(source) == before
    assert "the Cluster is moving pfdf's slot" in server.log

    eventually(lambda: server.request("PUT", link, version("third", ids)).ok)
    assert server.held(ids) == {each: {"third": pfd("third")} for each in ids}


def test_a_write_that_empties_a_key_and_fills_it_again_is_refused_whole_while_the_slot_moves(start, cluster):
    """All of its keys exist at first. The set of the transaction's members ceases to with its only member."""
    server = start(redis_url=cluster.url)
    link = server.provision(application("old"))["self"]
    server.expect(200, "PUT", link, version("second", ["old"]))
    server.expect(204, "DELETE", server.add()[1])
    server.add()
    source = cluster.primary()
    before = contents(source)

    with cluster.moving_slot():
        server.expect(503, "PUT", link, version("first", ["new"]))
        assert contents(source) == before

    eventually(lambda: server.request("PUT", link, version("first", ["new"])).ok)
    assert server.held(["old", "new"]).keys() == {"new"}


def test_a_clients_count_of_requests_outlasts_the_move_of_the_slot(stack, cluster):
    store = open_store(stack, cluster.url)
    assert count_request(store, "client", 1000, 2000) == 0
    with cluster.moving_slot():
        assert count_request(store, "client", 1000, 2000) == 0
        assert count_request(store, "client", 1000, 2000) > 0


def test_a_write_is_one_script_even_while_old_history_has_to_go(stack, store):
    budget = 1_000_000
    ours = open_store(stack, store.url, history_bytes=budget)

    def rewrite(number):
        for _ in range(2):
            change = ours.change()
            change.put(Application(f"app{number}", {"p": pfd(urls=["x" * 3000])}, revisions=(0,)), keep_history=True)
            change.commit()

    for number in range(350):
        rewrite(number)
        assert int(store.ask("HGET", ours.keys.meta, "history_bytes")) <= budget
    assert [len(ours.history(each)) for each in ("app0", "app349")] == [1, 2]

    history_account.correct(ours.connection, budget, ["a:app349"])  # As the background task does.
    store.ask("CONFIG", "RESETSTAT")
    rewrite(350)
    commands = store.ask("INFO", "commandstats")
    assert commands["cmdstat_evalsha"]["calls"] == 2
    assert "cmdstat_zrange" not in commands

    history_account.correct(ours.connection, 1, ["a:app350"])  # This takes more histories than one script is given.
    assert store.ask("KEYS", "{pfdf}:history*") == []


def script_runs(monitor):
    """Read what MONITOR has shown, up to an ECHO. Yield each script's digest, declared keys and touched keys."""
    run = None
    for entry in monitor.listen():
        command, *arguments = entry["command"].split(" ")
        if entry["client_type"] == "lua":
            run["touched"].update(word for word in arguments if word.startswith("{pfdf}:"))
            continue
        if run:
            yield run
        run = None
        if command == "EVALSHA":
            digest, key_count, *rest = arguments
            run = {"digest": digest, "declared": set(rest[: int(key_count)]), "touched": set()}
        elif command == "ECHO":
            return


def use_every_script(server, store, redis_server):
    """Do what takes each script through its branches. A new script needs a step here."""
    for number in range(7):  # History grows beyond its length, and then beyond its budget.
        key, link = server.add(pfd(urls=["x" * 100_000]), app_id=f"large{number}")
        for letter in "abc":
            server.expect(200, "PUT", link, application(key, pfd(urls=[letter * 100_000])))
    server.expect(200, "GET", f"/pfdf-admin/v1/applications/{key}/history")
    server.provision(*(application(f"app{number}") for number in range(LONG_JOB_RECORDS + 1)))
    count_request(store, "client", 1, 1)
    server.status()
    store.connection.run_script(READ_REVISIONS, [store.keys.changed], [f"a:{key}"])

    backup = take_snapshot(store)
    server.add()
    restore(store, backup)
    redis_server.ask("HDEL", store.keys.meta, "history_verified")
    store.open()

    redis_server.ask("CONFIG", "SET", "maxmemory", 1)
    server.expect(204, "DELETE", link)
    with pytest.raises(StoreUnavailable):
        store.set_note("name", "value")


def test_no_script_touches_a_key_that_it_has_not_declared(start, stack, store):
    names = {}
    for name in SCRIPT_NAMES - ONLY_INCLUDED:
        names[store.client.script_load(Script(name).source)] = name  # So that each is run by its digest.
    monitor = stack.enter_context(stack.enter_context(redis.Redis.from_url(store.url, protocol=2)).monitor())

    server = start(redis_url=store.url, history_megabytes=1, history_length=2, release=None)
    use_every_script(server, open_store(stack, store.url), store)
    store.ask("ECHO", "the end")

    runs = list(script_runs(monitor))
    assert {names[run["digest"]] for run in runs if run["touched"] - run["declared"]} == set()
    assert {names[run["digest"]] for run in runs if run["touched"]} == set(names.values())
