"""Per-client rate limits. A request uses up 1/rate seconds of an allowance that time gives back."""

import asyncio
import math
import time

from starlette.types import Scope

from pfdf.errors import Problem
from pfdf.service import Service
from pfdf.store.rates import spend
from pfdf.web.exchange import Exchange

_MAX_CLIENTS = 100_000


class RateLimits:
    """Writes are counted in the store, for all nodes together. Reads are counted in each worker, at no cost."""

    def __init__(self, service: Service) -> None:
        self._store, self._settings = service.store, service.settings
        self._whole_at: dict[str, float] = {}

    async def count(self, scope: Scope, exchange: Exchange) -> None:
        """A client is its token's subject, or else its address."""
        operation, settings = exchange.operation, self._settings
        rate = settings.write_rate_limit if operation.writes else settings.read_rate_limit
        if not rate or operation.api == "admin":
            return
        client = f"{operation.api}:{exchange.caller or scope['client'][0]}"
        if not operation.writes:
            self._count_read(client, rate)
        elif wait := await asyncio.to_thread(spend, self._store, client, 1 / rate, self._allowance(rate)):
            raise _too_many(wait)

    def _count_read(self, client: str, rate: float) -> None:
        now = time.monotonic()
        used = max(self._whole_at.get(client, 0) - now, 0) + 1 / rate
        if (wait := used - self._allowance(rate)) > 1e-9:
            raise _too_many(wait)
        if len(self._whole_at) >= _MAX_CLIENTS:
            self._whole_at.clear()
        self._whole_at[client] = now + used

    def _allowance(self, rate: float) -> float:
        return max(self._settings.rate_burst_time, 1 / rate)


def _too_many(wait: float) -> Problem:
    headers = {"Retry-After": str(math.ceil(wait))}
    return Problem(429, "NF_CONGESTION_RISK", "This client sends too many requests.", headers=headers)
