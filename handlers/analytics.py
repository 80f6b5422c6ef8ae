"""Notifications of PFD determination from an NWDAF (TS 29.520 clause 4.2.2.4)."""

from __future__ import annotations

from pfdf.generated import nwdaf
from pfdf.handlers.call import NO_CONTENT, Call, Reply, handles
from pfdf.peers.nwdaf import subscription_ended
from pfdf.store.suggestions import suggest


@handles("nwdaf", "POST", "/notifications/{secret}")
def notify(call: Call, body: list[nwdaf.NnwdafEventsSubscriptionNotification]) -> Reply:
    service, wanted = call.service, call.service.settings.nwdaf_applications
    if any("termCause" in notification for notification in body):
        subscription_ended(service)
        return NO_CONTENT
    events = (event for notification in body for event in notification.get("eventNotifications", ()))
    found = [info for event in events for info in event.get("pfdDetermInfos", ()) if info["appId"] in wanted]
    suggest(service.store, found, service.settings.nwdaf_min_confidence, service.transactions.stamp("NWDAF"))
    return NO_CONTENT
