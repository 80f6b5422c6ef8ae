"""What a Change asks of the commit script."""

import json

import pytest

from pfdf.domain.application import Application
from pfdf.domain.subscription import Subscription
from pfdf.domain.transaction import Transaction
from pfdf.store.change import Change, WriteSettings
from pfdf.store.connection import Connection

LIVE = Application("live", {"p": {"pfdId": "p"}}, revisions=(0,))
REMOVED = Application("removed", revisions=(0,))


class RecordingConnection(Connection):
    """Keeps the plan of the last commit, and reaches no server."""

    def now_milliseconds(self):
        return 0

    def run_script(self, script, keys, arguments, **options):
        self.plan = json.loads(arguments[1])
        return [1, 0]


@pytest.fixture
def connection():
    return RecordingConnection("redis://127.0.0.1:1")


@pytest.fixture
def change(connection):
    return Change(connection, WriteSettings())


@pytest.mark.parametrize(
    ("values", "acknowledged", "fits"),
    [
        ([REMOVED], False, True),
        ([REMOVED, LIVE], True, False),
        ([Subscription("s")], True, False),
        ([Transaction("t", "af")], True, True),
        ([Transaction("t", "af")], False, False),
    ],
)
def test_a_full_store_takes_removals_and_clients_writes_that_add_nothing(
    connection, change, values, acknowledged, fits
):
    for value in values:
        change.put(value)
    change.commit(acknowledged=acknowledged)
    assert connection.plan["fits_when_full"] is fits


def test_the_command_that_opens_a_full_store_comes_first(connection, change):
    change.command("DEL", "other")
    change.allow_when_full()
    change.commit()
    assert connection.plan["commands"] == [["HDEL", 1, ""], ["DEL", 9]]


def test_a_long_command_is_split_between_pairs(connection, change):
    change.command("HSET", "other", *range(2002))
    change.commit()
    assert [len(arguments) for _name, _key, *arguments in connection.plan["commands"]] == [1000, 1000, 2]


def test_a_large_write_takes_a_revision_for_each_page_of_the_log(connection, change):
    for _ in range(1001):
        change.put(REMOVED)
    change.commit()
    assert [offset for *_, offset in connection.plan["puts"]] == [0] * 1000 + [1]
    assert connection.plan["last_offset"] == 1
