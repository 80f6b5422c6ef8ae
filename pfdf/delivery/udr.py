"""The UDR as a subscriber to all changes, so that its outage loses nothing and holds up nothing.

The UDR never subscribes. The dispatcher makes up a subscription for it, and then retries and saves its progress as it
does for an SMF.
"""

import asyncio
import math
from collections.abc import Mapping, Sequence

from pfdf.delivery.channel import outcome_of
from pfdf.domain.application import Application
from pfdf.domain.delivery.steps import Outcome, Result, Send
from pfdf.domain.delivery.subscriber import DeliveryLimits
from pfdf.errors import NoAnswer, Unreachable
from pfdf.peers.udr import UdrClient, UdrWriteResult
from pfdf.service import Service
from pfdf.store.mirror import MirrorEntry

_MAX_APPLICATIONS = 16  # Each takes a request of its own, and those run side by side.
_REFUSALS_OF_A_FAILING_UDR = 2  # different applications, since it last stored one


class UdrChannel:
    """The channel to the UDR. It also keeps the UDR's line in `pfdf status` up to date."""

    def __init__(self, service: Service) -> None:
        self._udr = UdrClient(service)
        self._deliveries = service.deliveries
        self._stored_count = 0  # of requests in which it stored something
        self._new_refusals = 0  # of applications that had not failed before, since it last stored one
        self.limits = DeliveryLimits(
            max_count=_MAX_APPLICATIONS,
            timeout=service.settings.peer_timeout,
            resend_waits=service.settings.resend_times,
            give_up_after=math.inf,
        )

    async def send(self, request: Send, applications: Sequence[MirrorEntry | None]) -> Outcome:
        """Store or delete each application in the UDR."""
        stored_count_before = self._stored_count
        try:
            results = await self._store_all(request, applications)
        except Unreachable as error:
            self._deliveries.count("udr", delivered=False)
            is_reached = outcome_of(error).result is not Result.UNREACHABLE
            is_known_to_fail = self._stored_count > 0 and request.has_only_failed_applications
            has_stored_another = self._stored_count > stored_count_before
            if not (is_reached and (is_known_to_fail or has_stored_another)):
                self._udr.forget_location()
                await self._udr.peer.health.record(str(error))
            raise

        failures = {application_id: result.objection for application_id, result in results.items() if result.objection}
        if len(failures) < len(results):
            self._deliveries.count("udr", delivered=True)
        if failures:
            self._deliveries.count("udr", delivered=False)
        await self._update_health(request, failures)
        was_repeated = any(result.was_repeated for result in results.values())
        return Outcome(Result.ACCEPTED, failures=failures, was_repeated=was_repeated)

    async def _store_all(self, request: Send, applications: Sequence[MirrorEntry | None]) -> dict[str, UdrWriteResult]:
        """The result for each application. Raises Unreachable if none got one, or if the UDR asks us to wait."""
        await self._udr.locate()
        decoded = [
            application.application() if application else Application(entry.application_id)
            for entry, application in zip(request.entries, applications, strict=True)
        ]
        storing = (self._udr.write(application, request.timeout_factor) for application in decoded)
        endings = await asyncio.gather(*storing, return_exceptions=True)  # All must end before any is sent again.

        results: dict[str, UdrWriteResult] = {}
        errors: list[Unreachable] = []
        for application, ending in zip(decoded, endings, strict=True):
            if isinstance(ending, UdrWriteResult):
                results[application.id] = ending
            elif isinstance(ending, Unreachable):
                results[application.id] = UdrWriteResult(str(ending), was_repeated=outcome_of(ending).may_land_late)
                errors.append(ending)
            else:
                raise ending
        if len(errors) == len(endings) or any(error.retry_after for error in errors):
            raise _most_serious(errors)
        return results

    async def _update_health(self, request: Send, failures: Mapping[str, str]) -> None:
        """The UDR works if it stores applications. It fails if it has stored none yet, or refuses several in a row."""
        if any(entry.size and entry.application_id not in failures for entry in request.entries):
            self._stored_count += 1
            self._new_refusals = 0
        else:
            self._new_refusals += sum(not request.has_failed_before(application_id) for application_id in failures)

        refusals_to_fail = _REFUSALS_OF_A_FAILING_UDR if self._stored_count else 1
        if self._new_refusals >= refusals_to_fail:
            if failures:
                await self._udr.peer.health.record(f"it stores nothing: {next(iter(failures.values()))}")
        elif self._stored_count or not failures:  # Otherwise the last leader's verdict stands.
            await self._udr.peer.health.record(None)


def _most_serious(errors: Sequence[Unreachable]) -> Unreachable:
    """The error that decides what happens next: one whose request may still land, or else the longest `Retry-After`."""
    return max(errors, key=lambda error: (isinstance(error, NoAnswer), error.retry_after))
