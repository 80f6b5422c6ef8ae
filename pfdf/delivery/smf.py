"""Notifies SMFs, with the changes themselves or with a push (TS 29.551 clause 4.2.4)."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import urlsplit

import orjson

from pfdf.delivery.bodies import NotificationBodies
from pfdf.domain.delivery.steps import Outcome, Result, Send
from pfdf.domain.delivery.subscriber import DeliveryLimits
from pfdf.domain.features import SmfFeature
from pfdf.domain.notifications import PushedApplication, push_body, reported_failures
from pfdf.domain.revisions import NEXT_REVISION
from pfdf.domain.subscription import Subscription
from pfdf.errors import Problem, Rejected, Unreachable
from pfdf.outbound.http import Answer, Request
from pfdf.service import Service
from pfdf.store.mirror import MirrorEntry

log = logging.getLogger(__name__)
_MAX_APPLICATIONS = 1000  # in one notification


class _Callback(NamedTuple):
    """One of the two requests that an SMF gets at its `notifyUri`."""

    name: str
    """The value of the header 3gpp-Sbi-Callback."""
    path_suffix: str


_NOTIFICATION = _Callback("Nnef_PFDmanagement_PfdChangeNotification", "")
_PUSH = _Callback("Nnef_PFDmanagement_NotificationPush", "/notifypush")


class SmfChannel:
    """The channel to all SMFs."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._bodies = NotificationBodies()
        self.limits = DeliveryLimits(
            max_count=_MAX_APPLICATIONS,
            timeout=service.settings.notify_timeout,
            resend_waits=service.settings.resend_times,
            give_up_after=service.settings.dead_subscriber_time,
        )

    async def send(self, request: Send, applications: Sequence[MirrorEntry | None]) -> Outcome:
        """Send the applications themselves, or tell an SMF that has NotificationPush to fetch them."""
        release = self._service.release
        features = request.subscription.features & release.smf_features
        body = self._bodies.body(request, applications, release.hidden(features))
        if SmfFeature.NotificationPush in features and self._prefers_push(len(body.content)):
            answer = await self._post(request, _PUSH, _push_body(request, applications, features))
            return Outcome(Result.ACCEPTED, was_repeated=answer.repeated, was_push=True)
        answer = await self._post(request, _NOTIFICATION, body.content)
        return Outcome(Result.ACCEPTED, failures=_failures_in(answer, request), was_repeated=answer.repeated)

    def _prefers_push(self, content_size: int) -> bool:
        settings = self._service.settings
        if settings.notify_mode != "auto":
            return settings.notify_mode == "push"
        # An SCP may relay a large notification and not a large answer: Open5GS's stops at 16 kB.
        return content_size > settings.push_above_bytes and not settings.scp_url

    async def _post(self, request: Send, callback: _Callback, body: bytes) -> Answer:
        """Post a body to the SMF. Raises Unreachable unless the answer is a success."""
        headers = {
            "Content-Type": "application/json",
            "User-Agent": self._service.user_agent,
            "3gpp-Sbi-Callback": callback.name,
        }
        uri = _with_path_suffix(request.subscription.notify_uri, callback.path_suffix)
        try:
            answer = await self._service.to_smfs.send(
                Request("POST", uri, body, headers, timeout_factor=request.timeout_factor)
            )
        except Unreachable:
            self._service.deliveries.count("smf", delivered=False)
            raise
        self._service.deliveries.count("smf", delivered=answer.ok)
        if answer.moved_to:
            await self._follow_permanent_redirect(request.subscription, answer.moved_to, callback)
        if not answer.ok:
            raise answer.failure()
        return answer

    async def _follow_permanent_redirect(self, subscription: Subscription, location: str, callback: _Callback) -> None:
        """Store the `notifyUri` that a 308 implies. A push that is sent elsewhere than to /notifypush implies none."""
        parts = urlsplit(location)
        if parts.path.endswith(callback.path_suffix):
            notify_uri = parts._replace(path=parts.path.removesuffix(callback.path_suffix)).geturl()
            # NEXT_REVISION is a placeholder for the number that the store will give this write.
            moved = replace(subscription, notify_uri=notify_uri, revision=NEXT_REVISION)
            await replace_subscription(self._service, subscription, moved, f"follows a 308 to {parts.hostname}")


async def replace_subscription(service: Service, old: Subscription, new: Subscription | None, log_words: str) -> None:
    """Change a subscription, or end it if `new` is None, unless its SMF has changed it meanwhile."""

    def write() -> None:
        stored = service.subscriptions.update(old.id, lambda present: new if present == old else present)
        if stored in (old, new):
            # This is logged here in the thread, since ending a subscription cancels the task that waits for it.
            log.warning("subscription %s %s", old.id, log_words)

    with suppress(Problem):
        await asyncio.to_thread(write)


def _push_body(request: Send, applications: Sequence[MirrorEntry | None], features: SmfFeature) -> bytes:
    pushed = []
    for entry, application in zip(request.entries, applications, strict=True):
        owner = application.owner if application else None
        pushed.append(
            PushedApplication(
                entry.application_id,
                is_removed=entry.size == 0,
                may_pull_partially=request.may_pull_partially(entry),
                allowed_delay=owner.allowed_delay if owner else None,
            )
        )
    return orjson.dumps(push_body(pushed, features))


def _failures_in(answer: Answer, request: Send) -> dict[str, str]:
    """The cause for each application of the request that a successful answer reports as failed."""
    if not answer.body.strip():
        return {}
    try:
        reported = reported_failures(orjson.loads(answer.body))
    except ValueError:
        reason = f"it answered {answer.status} with something other than PfdChangeReports"
        raise Rejected(reason, answer.status, repeated=answer.repeated) from None
    sent_ids = {entry.application_id for entry in request.entries}
    return {application_id: cause for application_id, cause in reported.items() if application_id in sent_ids}


def _with_path_suffix(uri: str, suffix: str) -> str:
    """Add to the path of a URI, before any query."""
    if not suffix:
        return uri
    parts = urlsplit(uri)
    return parts._replace(path=parts.path + suffix).geturl()
