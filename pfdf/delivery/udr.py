"""The UDR as a follower of the change log: its outage loses nothing and holds up nothing."""

import asyncio

from pfdf.domain.application import Application
from pfdf.domain.subscription import Progress, Subscription
from pfdf.errors import Unreachable
from pfdf.peers.udr import Udr
from pfdf.service import Service


class UdrChannel:
    batch = 16  # A request each, side by side.

    def __init__(self, service: Service) -> None:
        self._udr, self._deliveries = Udr(service), service.deliveries

    async def send(self, subscription: Subscription, progress: Progress, batch: list[Application]) -> dict[str, str]:
        async with self._udr.peer.health.watching():
            collection = await self._udr.collection()
            # All must have ended before any is sent again.
            results = await asyncio.gather(*(self._udr.store(collection, a) for a in batch), return_exceptions=True)
            for result in results:
                if isinstance(result, BaseException):
                    raise result
        self._deliveries.count("udr", delivered=True)
        return {each.id: cause for each, cause in zip(batch, results, strict=True) if isinstance(cause, str)}

    async def failed(self, subscription: Subscription, error: Unreachable, failures: int, seconds: float) -> None:
        self._deliveries.count("udr", delivered=False)
        self._udr.failed()

    def recovered(self, subscription: Subscription) -> None:
        """The peer's health has logged it."""
