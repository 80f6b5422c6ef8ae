"""Optional features and their negotiation (TS 29.500 clause 6.6).

Features are spelt as in the standard. The feature that it numbers n is bit n - 1 of a `supportedFeatures` mask.
"""

from enum import IntFlag
from typing import TypeVar


class SmfFeature(IntFlag):
    """The optional features of the service toward SMFs (TS 29.551 clause 5.8)."""

    PartialUpdate = 1 << 0
    DomainNameProtocol = 1 << 1
    PfdChgSubsUpdate = 1 << 2
    ES3XX = 1 << 3
    PartialPull = 1 << 4
    NotificationPush = 1 << 5
    CachingTimer = 1 << 6


class AfFeature(IntFlag):
    """The optional features of the API toward AFs (TS 29.122 clause 5.11.4)."""

    DomainNameProtocol = 1 << 0
    PfdMgmtNotification = 1 << 1
    Notification_websocket = 1 << 2
    Notification_test_event = 1 << 3
    FailureLocation_5G = 1 << 4
    enNB = 1 << 5
    PatchUpdate = 1 << 6


Features = TypeVar("Features", SmfFeature, AfFeature)

_AF_PREREQUISITES = {
    AfFeature.Notification_websocket: AfFeature.Notification_test_event,
    AfFeature.FailureLocation_5G: AfFeature.PfdMgmtNotification,
}


def negotiate(ours: Features, theirs: str) -> Features:
    """The features that both sides have, less any whose prerequisite is not among them.

    `theirs` is the peer's `supportedFeatures`: a hexadecimal mask, which may be empty.
    """
    agreed = int(ours) & int(theirs or "0", 16)
    if isinstance(ours, AfFeature):
        for feature, prerequisite in _AF_PREREQUISITES.items():
            if not agreed & prerequisite:
                agreed &= ~int(feature)
    return type(ours)(agreed)


def mask(features: int) -> str:
    """Write features as the hexadecimal mask of a `supportedFeatures` member."""
    return f"{features:X}"
