"""A rate limit that all nodes share."""

from pfdf.store.connection import Script
from pfdf.store.store import Store

_RATE = Script("rate")


def spend(store: Store, client: str, cost: float, allowance: float) -> float:
    """Returns 0, or how long the client must wait. All times are in seconds."""
    return int(store.connection.run(_RATE, [store.keys.rate(client)], [cost * 1000, allowance * 1000])) / 1000
