"""Keeps the account of history's bytes right, although older nodes write history without counting it.

History is the applications' earlier versions, and `budget` is how many bytes they may take together. Older nodes are
those that run an earlier release of pfdf on the same store. `lua/history.lua` describes the account, and keeps it at
each write of ours. Each recount here also drops history that is beyond the budget.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

from pfdf.errors import StoreFull
from pfdf.store.connection import Connection, Script

_RECOUNT = Script("recount")
_NAMES_IN_A_SCRIPT = 100
# The field of `meta` that says that every history has been counted. A store may also have `history_counted`, which is
# ignored: the release that set it kept an account that could go wrong unseen.
_IS_COUNTED = "history_verified"


def count_all_once(connection: Connection, budget: int) -> None:
    """Count every history, unless that has been done for this store."""
    keys = connection.keys
    prefix = keys.history("")
    with connection.client() as client:
        if client.hexists(keys.meta, _IS_COUNTED):
            return
        names = [key.decode().removeprefix(prefix) for key in client.scan_iter(f"{prefix}*", 1000)]
    _recount(connection, budget, "all", names)
    with suppress(StoreFull), connection.client() as client:  # A full store is simply counted again next time.
        client.hset(keys.meta, _IS_COUNTED, 1)


def correct(connection: Connection, budget: int, record_names: Sequence[str]) -> None:
    """Count again the histories of those of these applications that an older node has written."""
    _recount(connection, budget, "outdated", record_names)


def _recount(connection: Connection, budget: int, which: Literal["all", "outdated"], names: Sequence[str]) -> None:
    for start in range(0, len(names), _NAMES_IN_A_SCRIPT):
        connection.run_script(
            _RECOUNT, [connection.keys.meta], [budget, which, *names[start : start + _NAMES_IN_A_SCRIPT]]
        )
