"""The UDR as a follower of the change log: its outage loses nothing and holds up nothing."""

import asyncio

from pfdf.delivery.channel import Batch, Receipt
from pfdf.domain.subscription import Progress, Subscription
from pfdf.errors import NoAnswer, Unreachable
from pfdf.peers.udr import Stored, Udr
from pfdf.service import Service


class UdrChannel:
    batch = 16  # A request each, side by side.

    def __init__(self, service: Service) -> None:
        self._udr, self._deliveries = Udr(service), service.deliveries
        self.timeout = service.settings.peer_timeout

    async def send(self, subscription: Subscription, progress: Progress, batch: Batch) -> Receipt:
        async with self._udr.peer.health.watching():
            collection = await self._udr.collection()
            # All must have ended before any is sent again.
            storing = (self._udr.store(collection, each, batch.stretch) for each in batch.applications)
            results = await asyncio.gather(*storing, return_exceptions=True)
            if errors := [each for each in results if isinstance(each, BaseException)]:
                raise next((each for each in errors if isinstance(each, NoAnswer)), errors[0])
        self._deliveries.count("udr", delivered=True)
        stored = {a.id: each for a, each in zip(batch.applications, results, strict=True) if isinstance(each, Stored)}
        failures = {key: each.cause for key, each in stored.items() if each.cause}
        return Receipt(failures, repeated=any(each.repeated for each in stored.values()))

    async def failed(self, subscription: Subscription, error: Unreachable, failures: int, seconds: float) -> None:
        self._deliveries.count("udr", delivered=False)
        self._udr.failed()

    def recovered(self, subscription: Subscription) -> None:
        """The peer's health has logged it."""
