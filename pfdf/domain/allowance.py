"""Limits the rate of each client's requests, within one process."""

_MAX_CLIENTS = 100_000  # Bounds the memory. Beyond it all clients are forgotten, and start with a full allowance.
_ROUNDING_ERROR_SECONDS = 1e-9  # Sums of floats must not refuse the last request of a burst.


class Allowances:
    """A token bucket for each client, measured in seconds.

    Each request costs some seconds of the client's allowance, and each second that passes gives one back. So with a
    cost of 6 and an allowance of 120, a client may send twenty requests at once, and then ten a minute.
    """

    def __init__(self, cost_seconds: float, allowance_seconds: float) -> None:
        self._cost_seconds = cost_seconds
        self._allowance_seconds = allowance_seconds
        self._full_at: dict[str, float] = {}  # For each client, when its allowance will be full again.

    def seconds_to_wait(self, client: str, now: float) -> float:
        """How many seconds the client must wait before its next request; 0 if it may send one at once."""
        used_seconds = max(self._full_at.get(client, 0) - now, 0)
        excess_seconds = used_seconds + self._cost_seconds - self._allowance_seconds
        return excess_seconds if excess_seconds > _ROUNDING_ERROR_SECONDS else 0

    def spend(self, client: str, now: float) -> None:
        """Charge the client for one request."""
        if len(self._full_at) >= _MAX_CLIENTS:
            self._full_at.clear()
        self._full_at[client] = max(self._full_at.get(client, 0), now) + self._cost_seconds
