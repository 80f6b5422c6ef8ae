"""The UDR as a follower of the change log: its outage loses nothing and holds up nothing."""

import asyncio

from pfdf.delivery.channel import Batch, Receipt
from pfdf.domain.application import Application
from pfdf.domain.subscription import Progress, Subscription
from pfdf.errors import NoAnswer, Unreachable
from pfdf.peers.udr import Stored, Udr
from pfdf.service import Service


class UdrChannel:
    batch = 16  # A request each, side by side.

    def __init__(self, service: Service) -> None:
        self._udr, self._deliveries = Udr(service), service.deliveries
        self.timeout = service.settings.peer_timeout
        self._has_stored = False
        self._refused: set[str] = set()  # since it last stored one
        self._failed_before: set[str] = set()  # alone, since it last stored one
        self._at_fault: set[str] = set()  # those of them after which it stored another

    async def send(self, subscription: Subscription, progress: Progress, batch: Batch) -> Receipt:
        try:
            results = await self._store_all(batch, progress)
        except Unreachable as error:
            await self._udr.peer.health.note(str(error))
            raise
        failures = {key: each.cause for key, each in results.items() if each.cause}
        if len(failures) < len(results):
            self._deliveries.count("udr", delivered=True)
        if failures:
            self._deliveries.count("udr", delivered=False)
        await self._judge(batch.applications, failures, progress)
        return Receipt(failures, repeated=any(each.repeated for each in results.values()))

    async def failed(self, subscription: Subscription, error: Unreachable, failures: int, seconds: float) -> None:
        self._deliveries.count("udr", delivered=False)
        self._udr.failed()

    def recovered(self, subscription: Subscription) -> None:
        """The peer's health has logged it."""

    async def _store_all(self, batch: Batch, progress: Progress) -> dict[str, Stored]:
        """An application's failure is its own if others succeed beside it, or have since it first failed."""
        await self._udr.locate()
        storing = (self._udr.store(each, batch.stretch) for each in batch.applications)
        # All must have ended before any is sent again.
        ended = await asyncio.gather(*storing, return_exceptions=True)
        errors = [each for each in ended if isinstance(each, BaseException)]
        ids = {each.id for each in batch.applications}
        known = self._has_stored and all(progress.owed.get(key) or key in self._at_fault for key in ids)
        self._at_fault -= ids
        for error in sorted(errors, key=lambda each: not isinstance(each, NoAnswer)):
            if not isinstance(error, Unreachable) or (len(errors) == len(ended) and not known):
                self._failed_before |= ids if len(ids) == 1 else set()
                raise error
        if waits := [each for each in errors if isinstance(each, Unreachable) and each.retry_after]:
            raise max(waits, key=lambda each: each.retry_after)
        stored = (
            Stored(str(each), isinstance(each, NoAnswer)) if isinstance(each, BaseException) else each for each in ended
        )
        return dict(zip((each.id for each in batch.applications), stored, strict=True))

    async def _judge(self, sent: list[Application], failures: dict[str, str], progress: Progress) -> None:
        """It works if it stores applications. It fails if it has stored none yet, or refuses several in a row."""
        if any(each.pfds and each.id not in failures for each in sent):
            self._has_stored, self._refused = True, set()
            self._at_fault, self._failed_before = self._at_fault | self._failed_before, set()
        elif len(self._refused) < 2:
            self._refused |= {key for key in failures if not progress.owed.get(key)}
        if len(self._refused) <= self._has_stored and (self._has_stored or not failures):
            await self._udr.peer.health.note(None)
        elif self._refused and failures:
            await self._udr.peer.health.note(f"it stores nothing: {next(iter(failures.values()))}")
