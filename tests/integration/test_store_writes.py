"""Rare turns of the store's writes, against a real Redis and without a server."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from pfdf.delivery.dispatcher import Dispatcher
from pfdf.delivery.leader_health import LeaderHealth
from pfdf.delivery.waiting import cancel_and_wait
from pfdf.domain.application import Application, Stamp
from pfdf.domain.reports import MAX_QUEUED_MESSAGES, Deadline
from pfdf.domain.subscription import Subscription
from pfdf.domain.transaction import Transaction
from pfdf.errors import StoreUnavailable, Unavailable
from pfdf.openapi.release import Release
from pfdf.service import Service
from pfdf.settings import Settings
from pfdf.store import outbox, records
from pfdf.store.backup import take_snapshot
from pfdf.store.change import WriteSettings
from pfdf.store.connection import Connection
from pfdf.store.connection.round_trips import round_trip
from pfdf.store.leases import Leases
from pfdf.store.mirror.sync import MirrorSync
from pfdf.store.progress import DELIVERY, ProgressStore
from pfdf.store.restore import restore, write_lock
from pfdf.store.store import Store
from pfdf.store.subscriptions import Subscriptions, reinstate_subscriptions
from tests.support.server import eventually, pfd, unique
from tests.support.stores import Redis

REPORT = {"externalAppIds": ["video"], "failureCode": "OTHER_REASON"}
SUBSCRIPTION = Subscription("s", "http://127.0.0.1/smf", others=1)


@pytest.fixture(scope="module")
def redis_server(tmp_path_factory):
    with Redis(tmp_path_factory.mktemp("writes") / "store") as running:
        yield running


@pytest.fixture
def store(redis_server):
    """An empty store. A prefix of its own keeps it apart from those of the other tests."""
    opened = Store(Connection(redis_server.url, unique("prefix")), WriteSettings())
    opened.open()
    return opened


def put(store, *values):
    change = store.change()
    for value in values:
        change.put(value)
    change.commit()


def stored(store, kind):
    return list(take_snapshot(store).values(kind))


def suggested_application(application_id):
    return Application(application_id).suggest({"p": {**pfd(), "sourceNfType": "NWDAF"}}, Stamp("nwdaf"))


def test_a_write_is_carried_out_after_the_stores_clock_has_jumped_ahead(store):
    store.connection.now_milliseconds()
    reading = store.connection._clock_reading
    store.connection._clock_reading = reading._replace(store_milliseconds=reading.store_milliseconds - 3_600_000)
    store.set_note("note", "written")
    assert store.read_note("note") == "written"


def test_a_second_restore_is_refused_until_the_first_has_ended(store, monkeypatch):
    monkeypatch.setattr("pfdf.store.change._MAX_RETRY_SECONDS", 0)
    empty = take_snapshot(store)
    put(store, Transaction("t", "af"))
    with write_lock(store), pytest.raises(Unavailable, match="A restore is under way"):
        restore(store, empty)
    assert stored(store, records.TRANSACTION) == [Transaction("t", "af")]
    restore(store, empty)
    assert stored(store, records.TRANSACTION) == []


def test_a_restore_removes_what_the_backup_has_as_removed(store):
    transaction = Transaction("t", "af")
    put(store, transaction)
    store.write(lambda change: change.delete(transaction))
    backup = take_snapshot(store)
    put(store, transaction)
    restore(store, backup)
    assert stored(store, records.TRANSACTION) == []


def test_a_restore_announces_the_removal_of_an_unknown_application_that_a_subscription_names(store):
    put(store, Subscription("s", "http://127.0.0.1/smf", named={"video": 1}))
    backup = take_snapshot(store)
    restore(store, backup)
    (removal,) = store.history("video")
    assert not removal.pfds
    assert removal.revision > backup.revision


def test_a_restore_brings_back_an_application_that_only_an_nwdaf_gave(store):
    application = suggested_application("video")
    put(store, application)
    backup = take_snapshot(store)
    put(store, application.suggest({}, Stamp("nwdaf")))
    restore(store, backup)
    (restored,) = stored(store, records.APPLICATION)
    assert restored.pfds == application.pfds
    assert restored.owner is None


def test_the_oldest_message_gives_way_in_a_full_queue(store):
    transaction = Transaction("t", "af")
    change = store.change()
    for _ in range(MAX_QUEUED_MESSAGES):
        transaction = outbox.queue_message(change, transaction, [REPORT])
    change.commit()
    store.write(lambda change: outbox.queue_message(change, transaction, [REPORT]))
    sequences = sorted(message.sequence for message in stored(store, records.MESSAGE))
    assert sequences == list(range(2, MAX_QUEUED_MESSAGES + 2))


def test_a_deadline_that_is_settled_twice_is_reported_once(store):
    put(store, Transaction("t", "af"), Deadline("d", "t", 1, {"video": "video"}))
    outbox.settle_deadlines(store, {"d": [REPORT]})
    outbox.settle_deadlines(store, {"d": [REPORT]})
    assert [message.body for message in stored(store, records.MESSAGE)] == [[REPORT]]


def test_the_deadline_of_a_deleted_transaction_ends_without_a_report(store):
    put(store, Deadline("d", "deleted", 1, {"video": "video"}))
    outbox.settle_deadlines(store, {"d": [REPORT]})
    assert stored(store, records.DEADLINE) == []
    assert stored(store, records.MESSAGE) == []


def subscribe(store, wanted):
    subscriptions = Subscriptions(store, max_count=10, max_identical=1)
    return subscriptions.create(None, lambda blank: replace(wanted, id=blank.id))


def leave_unconfirmed(store):
    """Store SUBSCRIPTION as after a failover that lost it, when its SMF may have got no answer."""
    put(store, Transaction("t", "af"))  # This gives the store a recent revision.
    reinstate_subscriptions(store, [replace(SUBSCRIPTION, revision=store.revision())])


def test_an_equal_request_takes_over_an_unconfirmed_subscription(store):
    leave_unconfirmed(store)
    assert subscribe(store, SUBSCRIPTION).id == SUBSCRIPTION.id


def test_an_unconfirmed_subscription_is_not_taken_over_once_its_time_is_up(store, monkeypatch):
    leave_unconfirmed(store)
    an_hour_later = store.revision() / 1000 + 3600
    monkeypatch.setattr("time.time", lambda: an_hour_later)
    assert subscribe(store, SUBSCRIPTION).id != SUBSCRIPTION.id


def test_an_unconfirmed_subscription_is_not_taken_over_once_its_smf_has_changed_it(store):
    leave_unconfirmed(store)
    put(store, replace(SUBSCRIPTION, notify_uri="http://127.0.0.1/moved"))
    assert subscribe(store, SUBSCRIPTION).id != SUBSCRIPTION.id


def test_surplus_subscriptions_are_removed_though_one_of_them_has_ended_meanwhile(store):
    for subscription_id in ("oldest", "ended", "newest"):
        put(store, replace(SUBSCRIPTION, id=subscription_id))
    known = stored(store, records.SUBSCRIPTION)
    subscriptions = Subscriptions(store, max_count=10, max_identical=1)
    subscriptions.remove("ended")
    subscriptions.remove_surplus(known)
    assert [subscription.id for subscription in stored(store, records.SUBSCRIPTION)] == ["newest"]


def test_the_removal_of_surplus_subscriptions_stops_at_the_stores_first_failure(store, monkeypatch):
    attempts = []

    def fail(decide, **_options):
        attempts.append(decide)
        raise StoreUnavailable("it is down")

    monkeypatch.setattr(store, "write", fail)
    identical = [replace(SUBSCRIPTION, id=subscription_id) for subscription_id in "abc"]
    Subscriptions(store, max_count=10, max_identical=1).remove_surplus(identical)
    assert len(attempts) == 1


def with_mirror(store, scenario):
    """Run a coroutine function with a MirrorSync that has loaded the store, and return its result."""

    async def run():
        sync = MirrorSync(store)
        await sync.start()
        try:
            return await scenario(sync)
        finally:
            await sync._read_connection.close()

    return asyncio.run(run())


def test_applications_that_overfill_a_page_are_restated_in_several_writes(store, monkeypatch):
    monkeypatch.setattr("pfdf.store.mirror.corrections.PAGE_BYTES", 1)
    put(store, suggested_application("a"), suggested_application("b"))
    before = store.revision()

    async def restate_both(sync):
        sync.corrections.restate_later("a", [0])
        sync.corrections.restate_later("b", [0])
        await sync.corrections.write_due(sync.mirror, time.monotonic())

    with_mirror(store, restate_both)
    first, second = sorted(application.revision for application in stored(store, records.APPLICATION))
    assert before < first < second


def test_a_version_that_was_given_while_a_refresh_was_held_up_is_not_judged_by_that_refresh(store):
    put(store, suggested_application("a"))

    async def scenario(sync):
        catch_up = sync._catch_up
        changed_at = []

        async def catch_up_whose_answer_comes_late():
            await catch_up()
            if not changed_at:
                put(store, store.applications(["a"])["a"].suggest({}, Stamp("nwdaf")))
                changed_at.append(store.revision())
                sync.corrections.note_version_given("a", sync.mirror.applications["a"])

        sync._catch_up = catch_up_whose_answer_comes_late
        put(store, suggested_application("wakes the mirror"))
        following = asyncio.create_task(sync.follow_log())
        try:
            await asyncio.to_thread(eventually, lambda: changed_at and store.revision() > changed_at[0])
        finally:
            await cancel_and_wait([following])
        return changed_at[0]

    changed_at = with_mirror(store, scenario)
    assert store.applications(["a"])["a"].revision > changed_at


def test_a_leader_whose_mirror_was_replaced_ignores_later_changes_until_it_has_stopped(store):
    service = Service(Settings(), Release.load(None), store)
    sync = service.mirror_sync
    leases = Leases(store, "node", 60)
    leases.renew([DELIVERY], [DELIVERY])

    async def scenario():
        await sync.start()
        leading = asyncio.create_task(Dispatcher(service, leases, {}, LeaderHealth(sync, 60)).run())
        try:
            await asyncio.to_thread(eventually, lambda: sync._listeners)
            await sync._reload(is_rewound=True)
            put(store, suggested_application("only in the new mirror"))
            return await sync.refresh()
        finally:
            await cancel_and_wait([leading])
            await sync._read_connection.close()

    assert asyncio.run(scenario()), sync.failure_reason


def test_a_record_that_cannot_be_read_fails_the_refresh_and_does_not_leave_it_waiting(store, caplog):
    async def refresh_after_damage(sync):
        put(store, SUBSCRIPTION)
        with store.connection.client() as client:
            client.hset(store.keys.records, records.name_of(SUBSCRIPTION), b"%d {damaged" % store.revision())
        return await asyncio.wait_for(sync.refresh(), 20)

    assert with_mirror(store, refresh_after_damage) is False
    assert "the store's records cannot be read" in caplog.text


def test_a_refresh_gives_up_on_changes_that_come_too_slowly(store, monkeypatch):
    async def refresh_while_changes_hang(sync):
        put(store, SUBSCRIPTION)
        monkeypatch.setattr("pfdf.store.mirror.sync._MAX_CATCH_UP_SECONDS", 0)
        monkeypatch.setattr(sync, "_update_mirror", asyncio.Event().wait)
        assert not await asyncio.wait_for(sync.refresh(), 20)
        return sync.failure_reason

    assert with_mirror(store, refresh_while_changes_hang) == "changes come from the store too slowly"


def test_the_details_of_progress_are_dropped_after_an_older_node_has_led(store):
    leases = Leases(store)
    leases.renew([DELIVERY])
    with store.connection.client() as client:
        client.hset(store.keys.progress_details, "s", "details")
        assert not ProgressStore(leases).open()
        assert client.exists(store.keys.progress_details)

        client.hset(store.keys.meta, "sending", "an older node")
        assert ProgressStore(leases).open()
        assert not client.exists(store.keys.progress_details)


def test_a_commit_that_waits_for_its_turn_is_not_sent_once_the_primary_is_in_doubt(store, monkeypatch):
    def commit(field):
        change = store.change()
        change.command("HSET", store.keys.notes, field, "written")
        change.commit(acknowledged=True)

    def round_trip_during_a_failover(*arguments):
        monkeypatch.undo()
        second_commits.append(pool.submit(commit, "second"))
        eventually(lambda: any(len(batcher._requests) == 2 for batcher in store.connection._batchers.values()))
        store.connection.reset()
        return round_trip(*arguments)

    commit("loads the script")
    second_commits = []
    monkeypatch.setattr("pfdf.store.connection.blocking.round_trip", round_trip_during_a_failover)
    with ThreadPoolExecutor() as pool:
        commit("first")
    assert isinstance(second_commits[0].exception(), StoreUnavailable)
    assert (store.read_note("first"), store.read_note("second")) == ("written", None)
