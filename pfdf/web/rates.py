"""Limits how many reads and how many writes each client may make in a second.

Both are counted in time. At a limit of `rate` requests a second, each request costs 1/rate seconds of the client's
allowance, which fills up again as time passes. The size of the allowance says how long a burst may be.
"""

import asyncio
import time

from starlette.types import Scope

from pfdf.domain.allowance import Allowances
from pfdf.errors import TooManyRequests
from pfdf.service import Service
from pfdf.store.store import count_request
from pfdf.web.exchange import Exchange


class RateLimits:
    """Counts each client's requests, and refuses those beyond its rate.

    Writes are counted in the store, for all nodes together. Reads are counted in each worker's own memory, so that a
    Fetch pays next to nothing for it.
    """

    def __init__(self, service: Service) -> None:
        self._store = service.store
        self._settings = service.settings
        read_rate = self._settings.read_rate_limit or 1  # Without a limit on reads, their allowances are never used.
        self._read_allowances = Allowances(1 / read_rate, self._allowance_seconds(read_rate))

    async def count(self, scope: Scope, exchange: Exchange) -> None:
        """Count a request against its client's rate, or raise TooManyRequests. The admin API has no limit.

        A client is the subject of its token, or else its address.
        """
        operation = exchange.operation
        rate = self._settings.write_rate_limit if operation.writes else self._settings.read_rate_limit
        if not rate or operation.api == "admin":
            return
        client = f"{operation.api}:{exchange.caller or scope['client'][0]}"

        # In both cases, `wait_seconds` is 0 if the request is within the rate.
        if operation.writes:
            wait_seconds = await asyncio.to_thread(
                count_request, self._store, client, 1 / rate, self._allowance_seconds(rate)
            )
            if wait_seconds:
                raise TooManyRequests(wait_seconds)
        else:
            now = time.monotonic()
            wait_seconds = self._read_allowances.seconds_to_wait(client, now)
            if wait_seconds:
                raise TooManyRequests(wait_seconds)
            self._read_allowances.spend(client, now)

    def _allowance_seconds(self, rate: float) -> float:
        """The size of a full allowance: the configured burst time, but at least enough for one request."""
        return max(self._settings.rate_burst_time, 1 / rate)
