"""Optional features and their negotiation (TS 29.500 clause 6.6)."""

from enum import IntFlag
from typing import TypeVar


class SmfFeature(IntFlag):
    """TS 29.551 clause 5.8."""

    PartialUpdate = 1 << 0
    DomainNameProtocol = 1 << 1
    PfdChgSubsUpdate = 1 << 2
    ES3XX = 1 << 3
    PartialPull = 1 << 4
    NotificationPush = 1 << 5
    CachingTimer = 1 << 6


class AfFeature(IntFlag):
    """TS 29.122 clause 5.11.4."""

    DomainNameProtocol = 1 << 0
    PfdMgmtNotification = 1 << 1
    Notification_websocket = 1 << 2
    Notification_test_event = 1 << 3
    FailureLocation_5G = 1 << 4
    enNB = 1 << 5
    PatchUpdate = 1 << 6


Features = TypeVar("Features", SmfFeature, AfFeature)

_NEEDS = {
    AfFeature.Notification_websocket: AfFeature.Notification_test_event,
    AfFeature.FailureLocation_5G: AfFeature.PfdMgmtNotification,
}


def negotiate(ours: Features, theirs: str) -> Features:
    """The features that both sides have, less any whose prerequisite is not among them."""
    agreed = int(ours) & int(theirs or "0", 16)
    if isinstance(ours, AfFeature):
        agreed -= sum(feature for feature, needed in _NEEDS.items() if agreed & feature and not agreed & needed)
    return type(ours)(agreed)


def mask(features: int) -> str:
    return f"{features:X}"
