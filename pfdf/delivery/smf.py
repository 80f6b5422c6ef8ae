"""Notifies SMFs, with the changes themselves or with a push (TS 29.551 clause 4.2.4)."""

import asyncio
import logging
from contextlib import suppress
from dataclasses import replace
from urllib.parse import urlsplit

import orjson

from pfdf.delivery.channel import Batch, Receipt
from pfdf.domain.features import SmfFeature
from pfdf.domain.notifications import notification, pushes, reported_failures
from pfdf.domain.revisions import NEXT
from pfdf.domain.subscription import Progress, Subscription, delta_for, has_baseline
from pfdf.errors import Problem, Rejected, Unreachable
from pfdf.outbound.http import Answer, Request
from pfdf.service import Service

log = logging.getLogger(__name__)
_PUSH = "/notifypush"


class SmfChannel:
    batch = 1000

    def __init__(self, service: Service) -> None:
        self._service, self._settings = service, service.settings
        self.timeout = service.settings.notify_timeout

    async def send(self, subscription: Subscription, progress: Progress, batch: Batch) -> Receipt:
        features = subscription.features & self._service.release.smf_features
        hidden = self._service.release.hidden(features)
        deltas = (
            (each.id, each.whole() if each.id in batch.doubted else delta_for(subscription, progress, each))
            for each in batch.applications
        )
        body = orjson.dumps([notification(key, delta, hidden) for key, delta in deltas])
        if SmfFeature.NotificationPush in features and self._prefers_push(len(body)):
            known = Progress(progress.cursor, progress.owed)
            whole = [(a, batch.resending or not has_baseline(subscription, known, a)) for a in batch.applications]
            # We cannot tell when it pulls, so no later notification may be a delta on top of this.
            progress.trusted_after = self._service.replica.mirror.revision
            body = orjson.dumps(pushes(whole, features))
            answer = await self._post(subscription, _PUSH, "NotificationPush", body, batch.stretch)
            return Receipt({}, answer.repeated, pulled=True)
        answer = await self._post(subscription, "", "PfdChangeNotification", body, batch.stretch)
        try:
            return Receipt(reported_failures(orjson.loads(answer.body)) if answer.body.strip() else {}, answer.repeated)
        except ValueError:
            raise Rejected(
                f"it answered {answer.status} with something other than PfdChangeReports", answer.status
            ) from None

    def recovered(self, subscription: Subscription) -> None:
        log.info("subscriber %s answers again", subscription.id)

    async def failed(self, subscription: Subscription, error: Unreachable, failures: int, seconds: float) -> None:
        self._service.deliveries.count("smf", delivered=False)
        if failures == 1:
            log.warning("subscriber %s cannot be notified, and will be retried: %s", subscription.id, error)
        if seconds > self._settings.dead_subscriber_time:
            await self._replace(subscription, None, f"is removed: its subscriber has been dead for {seconds:.0f} s")

    def _prefers_push(self, size: int) -> bool:
        """An SCP may relay a large notification and not a large answer: Open5GS's stops at 16 kB."""
        mode, large = self._settings.notify_mode, size > self._settings.push_above_bytes
        return mode == "push" or (mode == "auto" and large and not self._settings.scp_url)

    async def _post(self, subscription: Subscription, suffix: str, callback: str, body: bytes, stretch: int) -> Answer:
        headers = {
            "Content-Type": "application/json",
            "User-Agent": self._service.user_agent,
            "3gpp-Sbi-Callback": f"Nnef_PFDmanagement_{callback}",
        }
        uri = _with_suffix(subscription.notify_uri, suffix)
        answer = await self._service.to_smfs.send(Request("POST", uri, body, headers, stretch=stretch))
        if answer.ok:
            self._service.deliveries.count("smf", delivered=True)
        if answer.moved_to:
            moved = urlsplit(answer.moved_to)
            if moved.path.endswith(suffix):
                uri = moved._replace(path=moved.path.removesuffix(suffix)).geturl()
                changed = replace(subscription, notify_uri=uri, revision=NEXT)
                await self._replace(subscription, changed, f"follows a 308 to {moved.hostname}")
        if not answer.ok:
            raise answer.failure()
        return answer

    async def _replace(self, old: Subscription, new: Subscription | None, note: str) -> None:
        """Unless the SMF has changed it meanwhile."""

        def write() -> None:  # It logs in the thread, since ending a subscription cancels the task that waits here.
            if self._service.subscriptions.update(old.id, lambda now: new if now == old else now) in (old, new):
                log.warning("subscription %s %s", old.id, note)

        with suppress(Problem):
            await asyncio.to_thread(write)


def _with_suffix(uri: str, suffix: str) -> str:
    """The suffix belongs to the path, so it goes before any query."""
    if not suffix:
        return uri
    parts = urlsplit(uri)
    return parts._replace(path=parts.path + suffix).geturl()
