# Written by `make regenerate`. Do not edit.

from __future__ import annotations

from typing import NotRequired, TypedDict


class SuggestedPfdInfo(TypedDict):
    pfdId: str
    ip3TupleList: NotRequired[list[str]]
    urls: NotRequired[list[str]]
    domainNames: NotRequired[list[str]]
    dnProtocol: NotRequired[str]
    pfdConfidence: NotRequired[int]


class PfdDeterminationInfo(TypedDict):
    appId: str
    suggPfdInfoList: list[SuggestedPfdInfo]


class EventNotification(TypedDict):
    event: str
    pfdDetermInfos: NotRequired[list[PfdDeterminationInfo]]


class NnwdafEventsSubscriptionNotification(TypedDict):
    subscriptionId: str
    termCause: NotRequired[str]
    eventNotifications: NotRequired[list[EventNotification]]
