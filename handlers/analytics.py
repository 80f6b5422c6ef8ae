"""The callback at which an NWDAF notifies us of its PFD determination (TS 29.520 clause 4.2.2.4)."""

from __future__ import annotations

from collections.abc import Iterator

from pfdf.generated import nwdaf
from pfdf.handlers.call import NO_CONTENT, Call, Reply, handles
from pfdf.peers.nwdaf import subscription_ended
from pfdf.store.suggestions import suggest


@handles("nwdaf", "POST", "/notifications/{secret}")
def notify(call: Call, body: list[nwdaf.NnwdafEventsSubscriptionNotification]) -> Reply[None]:
    """Store the PFDs that the NWDAF suggests, or remove them all if it has ended our subscription.

    The secret in the path has been checked before the request gets here. Suggestions for applications that we did not
    ask about are ignored.
    """
    service = call.service
    if any("termCause" in notification for notification in body):
        subscription_ended(service)
        return NO_CONTENT

    wanted_ids = service.settings.nwdaf_applications
    determinations = [determination for determination in _determinations(body) if determination["appId"] in wanted_ids]
    stamp = service.transactions.stamp("NWDAF")
    suggest(service.store, determinations, service.settings.nwdaf_min_confidence, stamp)
    return NO_CONTENT


def _determinations(
    notifications: list[nwdaf.NnwdafEventsSubscriptionNotification],
) -> Iterator[nwdaf.PfdDeterminationInfo]:
    for notification in notifications:
        for event in notification.get("eventNotifications", ()):
            yield from event.get("pfdDetermInfos", ())
