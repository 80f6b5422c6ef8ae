"""Per-client rate limits."""

import asyncio
import time

from starlette.types import Scope

from pfdf.domain.allowance import Allowances
from pfdf.errors import TooManyRequests
from pfdf.service import Service
from pfdf.store.rates import spend
from pfdf.web.exchange import Exchange


class RateLimits:
    """Writes are counted in the store, for all nodes together. Reads are counted in each worker, at no cost."""

    def __init__(self, service: Service) -> None:
        self._store, self._settings = service.store, service.settings
        rate = self._settings.read_rate_limit or 1
        self._reads = Allowances(1 / rate, self._allowance(rate))

    async def count(self, scope: Scope, exchange: Exchange) -> None:
        """A client is its token's subject, or else its address."""
        operation, settings = exchange.operation, self._settings
        rate = settings.write_rate_limit if operation.writes else settings.read_rate_limit
        if not rate or operation.api == "admin":
            return
        client = f"{operation.api}:{exchange.caller or scope['client'][0]}"
        if not operation.writes:
            if wait := self._reads.wait(client, now := time.monotonic()):
                raise TooManyRequests(wait)
            self._reads.spend(client, now)
        elif wait := await asyncio.to_thread(spend, self._store, client, 1 / rate, self._allowance(rate)):
            raise TooManyRequests(wait)

    def _allowance(self, rate: float) -> float:
        return max(self._settings.rate_burst_time, 1 / rate)
