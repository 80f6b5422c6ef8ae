"""A mirror that is behind the store must mislead neither a write that starts from it, nor a Fetch that goes ahead."""

import asyncio
from contextlib import closing

import pytest

from pfdf.domain.policy import AfLimits, Policy
from pfdf.domain.provisioning import RequestedChange
from pfdf.errors import NotFound
from pfdf.service import make_store
from pfdf.settings import Settings
from pfdf.store.log import PAGE_RECORDS
from pfdf.store.mirror.sync import MirrorSync
from pfdf.store.transactions import Target, Transactions
from tests.support.server import application, pfd, unique
from tests.support.stores import Redis


@pytest.fixture(scope="module")
def redis_server(tmp_path_factory):
    with Redis(tmp_path_factory.mktemp("shortcuts") / "store") as running:
        yield running


@pytest.fixture
def store(redis_server):
    opened = make_store(Settings(redis_prefix=unique("prefix")), redis_server.url)
    with closing(opened.connection):
        opened.open()
        yield opened


def write(transactions, target, **pfd_datas):
    """Write some applications. Return the outcome, and the states on which the write was decided."""
    states = []

    def edit(stored):
        states.append(stored)
        return RequestedChange(stored.transaction, pfd_datas)

    return transactions.write(target, edit, "af"), states


def create(store, *ids):
    """Make a transaction, as another worker would. Return the target of a write to its first application."""
    target = Target.for_new("af", ids)
    write(Transactions(store, Policy(), 60), target, **{name: application(name) for name in ids})
    return Target("af", target.transaction_id, ids[:1])


def change_elsewhere(store, target, **pfd_datas):
    write(Transactions(store, Policy(), 60), Target("af", target.transaction_id, pfd_datas), **pfd_datas)


def with_mirror(store, use):
    """Load a mirror that does not follow the store by itself, and await `use` with its sync."""

    async def run():
        sync = MirrorSync(store)
        await sync.start()
        try:
            return await use(sync)
        finally:
            await sync._read_connection.close()

    return asyncio.run(run())


def worker(store, policy=None):
    """The transactions of a worker whose mirror stays as the store is now."""
    return Transactions(store, policy or Policy(), 60, with_mirror(store, lambda sync: asyncio.sleep(0, sync)))


def held(store, application_id):
    return list(store.applications([application_id])[application_id].pfds)


def script_count(redis_server):
    stats = redis_server.ask("INFO", "commandstats")
    return sum(stats[name]["calls"] for name in ("cmdstat_eval", "cmdstat_evalsha"))


def test_a_write_from_a_current_mirror_runs_one_script_and_the_next_wastes_no_try(store, redis_server):
    target = create(store, "a")
    transactions = worker(store)
    count_before = script_count(redis_server)
    write(transactions, target, a=application("a", pfd("first")))
    assert (held(store, "a"), script_count(redis_server)) == (["first"], count_before + 1)
    _, states = write(transactions, target, a=application("a", pfd("second")))
    assert (held(store, "a"), len(states)) == (["second"], 1)


@pytest.mark.parametrize("pfd_id", ["p", "new"])  # With "p", the outdated mirror says that nothing is to be changed.
def test_a_write_from_an_outdated_mirror_is_decided_again(store, pfd_id):
    target = create(store, "a")
    transactions = worker(store)
    change_elsewhere(store, target, a=application("a", pfd("theirs")))
    _, states = write(transactions, target, a=application("a", pfd(pfd_id)))
    assert [list(state.applications["a"].pfds) for state in states] == [["p"], ["theirs"]]
    assert held(store, "a") == [pfd_id]


def test_an_outdated_mirror_does_not_bring_back_a_transaction_that_has_ended(store):
    target = create(store, "a")
    transactions = worker(store)
    change_elsewhere(store, target, a=None)
    with pytest.raises(NotFound):
        write(transactions, target, a=application("a", pfd("new")))
    assert held(store, "a") == []


def test_an_error_that_only_the_outdated_mirror_gives_does_not_count(store):
    first_target = create(store, "a")
    transactions = worker(store)
    change_elsewhere(store, first_target, a=None)
    write(transactions, create(store, "a"), a=application("a", pfd("new")))  # The mirror lacks this transaction.
    assert held(store, "a") == ["new"]


def test_a_refusal_that_only_the_outdated_mirror_gives_does_not_count(store):
    target = create(store, "a")
    transactions = worker(store, Policy(objection=lambda _af_ids, _pfds: "only removals are allowed"))
    change_elsewhere(store, target, a=application("a", pfd("kept"), pfd("removed")))
    outcome, _ = write(transactions, target, a=application("a", pfd("kept")))
    assert (outcome.refused, held(store, "a")) == (False, ["kept"])


def test_a_quota_holds_though_the_mirror_has_no_counts(store):
    target = create(store, "a", "b")
    transactions = worker(store, Policy(AfLimits(max_pfds=2)))
    outcome, _ = write(transactions, target, a=application("a", pfd("p"), pfd("q")))
    assert list(outcome.reports) == ["RESOURCE_LIMITATION"]


def test_only_a_fetch_that_a_large_write_concerns_waits_until_the_mirror_has_it(store):
    target = create(store, "same", "changed", "removed")

    async def fetch_behind_a_large_write(sync):
        create(store, *(f"new{number}" for number in range(3 * PAGE_RECORDS)))
        change_elsewhere(store, target, changed=application("changed", pfd("q")), removed=None)

        async def has_waited(asked_ids):
            assert await sync.refresh(asked_ids)
            return "new0" in sync.mirror.bodies

        unaffected = [["same"], ["unknown"], ["same,unknown"]]
        affected = [["changed"], ["removed"], ["new7"], ["same", "changed"], ["same,changed"], None]
        waits = await asyncio.gather(*map(has_waited, unaffected + affected))
        assert waits == [False] * len(unaffected) + [True] * len(affected)

    with_mirror(store, fetch_behind_a_large_write)
