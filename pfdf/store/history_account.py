"""Keeps history within its budget, and the account of its bytes right although older nodes write without counting.

History is the applications' earlier versions, and `budget` is how many bytes they may take together. Older nodes are
those that run an earlier release of pfdf on the same store. `lua/history.lua` describes the account, and keeps it at
each write of ours.

A script must declare its keys, so dropping the oldest history takes two round trips: one to find it and one to drop it.
To spare writes those, a background task keeps history a little below the budget. A write trims only if it uses up that
headroom.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

from pfdf.errors import StoreFull
from pfdf.store.connection import Connection, Script

_RECOUNT = Script("recount")
_TRIM = Script("trim")
_MAKE_ROOM = Script("room")
_NAMES_IN_A_SCRIPT = 100
_HEADROOM_SHARE = 0.01  # of the budget
# The field of `meta` that says that every history has been counted. A store may also have `history_counted`, which is
# ignored: the release that set it kept an account that could go wrong unseen.
_IS_COUNTED = "history_verified"


def count_all_once(connection: Connection) -> None:
    """Count every history, unless that has been done for this store."""
    keys = connection.keys
    prefix = keys.history("")
    with connection.client() as client:
        if client.hexists(keys.meta, _IS_COUNTED):
            return
        names = [key.decode().removeprefix(prefix) for key in client.scan_iter(f"{prefix}*", 1000)]
    _recount(connection, "all", names)
    with suppress(StoreFull), connection.client() as client:  # A full store is simply counted again next time.
        client.hset(keys.meta, _IS_COUNTED, 1)


def correct(connection: Connection, budget: int, record_names: Sequence[str]) -> None:
    """Count again the histories of those of these applications that an older node has written, and then trim."""
    _recount(connection, "outdated", record_names)
    may_be_too_large = bool(record_names)
    while may_be_too_large:
        may_be_too_large = trim_once(connection, budget)


def trim_once(connection: Connection, budget: int) -> bool:
    """Drop some of the oldest history if it has grown into the headroom. Return whether there is more to drop."""
    max_bytes = int(budget * (1 - _HEADROOM_SHARE))
    return bool(connection.run_script(_TRIM, _keys_for_oldest(connection), [max_bytes]))


def make_room(connection: Connection, wanted_bytes: int) -> bool:
    """Drop up to about so many bytes of the oldest history from a full store. Return whether there was any to drop."""
    return bool(connection.run_script(_MAKE_ROOM, _keys_for_oldest(connection), [wanted_bytes]))


def _recount(connection: Connection, which: Literal["all", "outdated"], names: Sequence[str]) -> None:
    for start in range(0, len(names), _NAMES_IN_A_SCRIPT):
        batch = names[start : start + _NAMES_IN_A_SCRIPT]
        connection.run_script(_RECOUNT, _keys_for(connection, batch), [which, *batch])


def _keys_for_oldest(connection: Connection) -> list[str]:
    """The keys of a script that may change the histories of the applications that were left alone for longest."""
    with connection.client() as client:
        names = client.zrange(connection.keys.history_ages, 0, _NAMES_IN_A_SCRIPT - 1)
    return _keys_for(connection, [name.decode() for name in names])


def _keys_for(connection: Connection, record_names: Sequence[str]) -> list[str]:
    """The keys of a script that may change the histories of these records."""
    keys = connection.keys
    return [*keys.history_account, *map(keys.history, record_names)]
