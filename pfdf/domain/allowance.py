"""Per-client rates. A request uses up 1/rate seconds of an allowance that time gives back."""

_MAX_CLIENTS = 100_000


class Allowances:
    def __init__(self, cost: float, allowance: float) -> None:
        self._cost, self._allowance = cost, allowance
        self._whole_at: dict[str, float] = {}

    def wait(self, client: str, now: float) -> float:
        """How long the client must wait before its next request; 0 if not at all."""
        excess = max(self._whole_at.get(client, 0) - now, 0) + self._cost - self._allowance
        return excess if excess > 1e-9 else 0

    def spend(self, client: str, now: float) -> None:
        if len(self._whole_at) >= _MAX_CLIENTS:
            self._whole_at.clear()
        self._whole_at[client] = max(self._whole_at.get(client, 0), now) + self._cost
