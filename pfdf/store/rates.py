"""A rate limit that all nodes share. `lua/rate.lua` does the counting."""

from pfdf.store.connection import Script
from pfdf.store.store import Store

_RATE = Script("rate")


def count_request(store: Store, client: str, cost_seconds: float, allowance_seconds: float) -> float:
    """Count one request of a client. Return 0 if it may go ahead, or else for how many seconds the client must wait.

    The allowance is measured in time. Each request uses up `cost_seconds` of it, which is one divided by the rate, and
    it grows back as time passes. So `allowance_seconds` decides how large a burst may be.
    """
    arguments = [cost_seconds * 1000, allowance_seconds * 1000]
    wait_milliseconds: int = store.connection.run_script(_RATE, [store.keys.rate(client)], arguments)
    return wait_milliseconds / 1000
