"""Notifies SMFs, with the changes themselves or with a push (TS 29.551 clause 4.2.4).

A push names the applications, and the SMF then fetches them. Besides success or failure, an answer can say four things:

    a 308 redirect         the subscription gets a new `notifyUri`
    3gpp-Sbi-Binding       the subscription gets a new routing binding, for an SCP to act on
    3gpp-Sbi-Oci           the SMF is overloaded, and the state machine pauses
    PfdChangeReports       single applications have failed
"""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple
from urllib.parse import urlsplit

import orjson

from pfdf.delivery.bodies import NotificationBodies
from pfdf.delivery.channel import outcome_of
from pfdf.domain.delivery.steps import Outcome, Result, Send
from pfdf.domain.delivery.subscriber import DeliveryLimits
from pfdf.domain.features import SmfFeature
from pfdf.domain.headers.notification import ANSWER_HEADERS, notification_headers, read_answer_headers
from pfdf.domain.headers.oci import Oci
from pfdf.domain.notifications import (
    PushedApplication,
    disowns_subscription,
    push_body,
    reported_failures,
    was_dropped_as_late,
)
from pfdf.domain.revisions import NEXT_REVISION
from pfdf.domain.subscription import Subscription
from pfdf.errors import Problem, Rejected, Unreachable
from pfdf.openapi.release import Release
from pfdf.outbound.http import Answer, Request
from pfdf.service import Service
from pfdf.store.mirror import MirrorEntry

log = logging.getLogger(__name__)
_MAX_APPLICATIONS = 1000  # in one notification
_OVERLOAD_STATUSES = 429, 503  # TS 29.500 clause 6.4.2


class _Callback(NamedTuple):
    """One of the two requests that an SMF gets at its `notifyUri`."""

    name: str
    """The value of the header 3gpp-Sbi-Callback."""
    path_suffix: str
    """What is added to the path of the `notifyUri`."""


_NOTIFICATION = _Callback("Nnef_PFDmanagement_PfdChangeNotification", "")
_PUSH = _Callback("Nnef_PFDmanagement_NotificationPush", "/notifypush")
_TAKEN = Outcome(Result.ACCEPTED)


class _Abilities(NamedTuple):
    """What follows from the features of an SMF's subscription, under the release that we serve."""

    features: SmfFeature
    hidden: frozenset[str]
    """The members of a PFD that it does not get."""
    takes_pushes: bool


def _abilities_of(release: Release, negotiated: SmfFeature) -> _Abilities:
    features = negotiated & release.smf_features
    return _Abilities(features, release.hidden(features), SmfFeature.NotificationPush in features)


class SmfChannel:
    """The channel to all SMFs."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self.bodies = NotificationBodies()
        self._abilities = cache(partial(_abilities_of, service.release))
        self.limits = DeliveryLimits(
            max_count=_MAX_APPLICATIONS,
            timeout=service.settings.notify_timeout,
            resend_waits=service.settings.resend_times,
            give_up_after=service.settings.dead_subscriber_time,
        )

    async def send(self, request: Send, applications: Sequence[MirrorEntry | None]) -> Outcome:
        """Send the applications themselves, or tell an SMF that has NotificationPush to fetch them."""
        features, hidden, takes_pushes = self._abilities(request.subscription.features)
        body = self.bodies.body(request, applications, hidden)  # While we hold this, other requests can share it.
        if takes_pushes and self._prefers_push(len(body.content)):
            return await self._notify(request, _PUSH, _push_body(request, applications, features))
        return await self._notify(request, _NOTIFICATION, body.content)

    def _prefers_push(self, content_size: int) -> bool:
        settings = self._service.settings
        if settings.notify_mode != "auto":
            return settings.notify_mode == "push"
        # An SCP may relay a large notification and not a large answer: Open5GS's stops at 16 kB.
        return content_size > settings.push_above_bytes and not settings.scp_url

    async def _notify(self, request: Send, callback: _Callback, body: bytes) -> Outcome:
        """Post a body to the SMF, and take in all that its answer says. Raises Unreachable if none comes."""
        subscription = request.subscription
        uri = _with_path_suffix(subscription.notify_uri, callback.path_suffix)
        answer = await self._post(request, callback, uri, body)
        if answer.is_bare_success and callback is _NOTIFICATION:
            return _TAKEN  # This is the usual answer, and a fleet gives it a thousand times for each change.
        headers = read_answer_headers(
            answer.headers, answer.moved_to or uri, subscription.routing_binding, self._service.settings.max_retry_after
        )
        await self._update_subscription(subscription, _moved_notify_uri(answer, callback), headers.routing_binding)
        return outcome_of_answer(answer, request, headers.overloads, was_push=callback is _PUSH)

    async def _post(self, request: Send, callback: _Callback, uri: str, body: bytes) -> Answer:
        """Make the HTTP request, and count it in the metrics."""
        service = self._service
        post = Request(
            "POST",
            uri,
            body,
            notification_headers(request.subscription, callback.name, service.user_agent, service.identity.instance_id),
            timeout_factor=request.timeout_factor,
            states_timeout=True,
            wanted_headers=ANSWER_HEADERS,
        )
        try:
            answer = await service.to_smfs.send(post)
        except Unreachable:
            service.deliveries.count("smf", delivered=False)
            raise
        service.deliveries.count("smf", delivered=answer.ok)
        return answer

    async def _update_subscription(self, old: Subscription, notify_uri: str | None, binding: str | None) -> None:
        """Store the `notifyUri` and the routing binding that an answer has given, if it has given new ones."""
        binding = binding or old.routing_binding
        if notify_uri:
            # NEXT_REVISION is a placeholder for the number that the store will give this write.
            moved = replace(old, notify_uri=notify_uri, routing_binding=binding, revision=NEXT_REVISION)
            await replace_subscription(self._service, old, moved, f"follows a 308 to {urlsplit(notify_uri).hostname}")
        elif binding != old.routing_binding:
            # It keeps its revision. A new one would stand for a PUT, after which failed applications are sent at once.
            rebound = replace(old, routing_binding=binding)
            await replace_subscription(self._service, old, rebound, "has a new binding", logging.INFO)


async def replace_subscription(
    service: Service, old: Subscription, new: Subscription | None, log_words: str, log_level: int = logging.WARNING
) -> None:
    """Change a subscription, or end it if `new` is None, unless its SMF has changed it meanwhile."""

    def write() -> None:
        stored = service.subscriptions.update(old.id, lambda present: new if present == old else present)
        was_replaced = stored in (old, new)  # `update` returns the new subscription, or the old one if that has ended.
        if was_replaced:
            # This is logged here in the thread, since ending a subscription cancels the task that waits for it.
            log.log(log_level, "subscription %s %s", old.id, log_words)

    with suppress(Problem):  # It has ended already, or the store is away. The next answer will ask for the same.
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


def _moved_notify_uri(answer: Answer, callback: _Callback) -> str | None:
    """The `notifyUri` that a 308 implies. A push that is sent elsewhere than to /notifypush implies none."""
    if not answer.moved_to:
        return None
    parts = urlsplit(answer.moved_to)
    if not parts.path.endswith(callback.path_suffix):
        return None
    return parts._replace(path=parts.path.removesuffix(callback.path_suffix)).geturl()


def outcome_of_answer(answer: Answer, request: Send, overloads: Sequence[Oci], *, was_push: bool) -> Outcome:
    """What an SMF's answer means for a request. `overloads` is the overload control information in its headers."""
    if answer.ok:
        outcome = _outcome_of_success(answer, request, was_push=was_push)
    else:
        says_overloaded = any(oci.metric and oci.validity_seconds for oci in overloads)
        outcome = _outcome_of_error(answer, says_overloaded=says_overloaded)
    return replace(outcome, overloads=overloads) if overloads else outcome


def _outcome_of_success(answer: Answer, request: Send, *, was_push: bool) -> Outcome:
    if was_push:
        return Outcome(Result.ACCEPTED, was_repeated=answer.repeated, was_push=True)
    try:
        failures = _failures_in(answer, request)
    except Rejected as error:
        return outcome_of(error)
    return Outcome(Result.ACCEPTED, failures=failures, was_repeated=answer.repeated)


def _outcome_of_error(answer: Answer, *, says_overloaded: bool) -> Outcome:
    """The outcome of an error. Three kinds of answer say that nothing was applied, and blame no application."""
    error = answer.failure()
    is_disowned = disowns_subscription(answer.status, answer.cause)
    is_late = was_dropped_as_late(answer.status, answer.cause)
    is_shed = says_overloaded and answer.status in _OVERLOAD_STATUSES
    if not (is_disowned or is_late or is_shed):
        return outcome_of(error)
    return Outcome(
        Result.UNAVAILABLE,
        str(error),
        answer.cause,
        was_repeated=answer.repeated,
        timed_out=is_late,
        is_disowned=is_disowned,
        is_shed=is_shed,
        retry_after=answer.retry_after,
    )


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
