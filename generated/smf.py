# Written by `make regenerate`. Do not edit.

from __future__ import annotations

from typing import Literal, NotRequired, TypeAlias, TypedDict

ApplicationId: TypeAlias = str


DateTime: TypeAlias = str


DomainNameProtocol: TypeAlias = Literal["DNS_QNAME", "TLS_SNI", "TLS_SAN", "TSL_SCN"] | str


DurationSec: TypeAlias = int


class InvalidParam(TypedDict):
    """
    One faulty place in a request.
    """

    param: str
    reason: NotRequired[str]


NFType: TypeAlias = Literal["NWDAF"] | str


class PfdContent(TypedDict):
    """
    One way to recognise an application. Traffic must match an entry of every list present.
    """

    pfdId: NotRequired[str]
    flowDescriptions: NotRequired[list[str]]
    urls: NotRequired[list[str]]
    domainNames: NotRequired[list[str]]
    dnProtocol: NotRequired[DomainNameProtocol]
    sourceNfType: NotRequired[NFType]


PfdOperation: TypeAlias = Literal["RETRIEVE", "FULLPULL", "PARTIALPULL", "REMOVE"] | str


class RedirectResponse(TypedDict):
    """
    Goes with a redirect.
    """

    cause: NotRequired[str]


class RetrievalPull(TypedDict):
    """
    An application that the SMF asks about.
    """

    applicationId: ApplicationId
    indicator: NotRequired[bool]


class RetrievedPfds(TypedDict):
    """
    A PfdChangeNotification with the two members that the draft adds.
    """

    applicationId: ApplicationId
    pfds: NotRequired[list[PfdContent]]
    removalFlag: NotRequired[bool]
    partialFlag: NotRequired[bool]
    nonUpdatedFlag: NotRequired[bool]
    cachingTime: NotRequired[DateTime]


SupportedFeatures: TypeAlias = str


Uri: TypeAlias = str


class ApplicationForPfdRequest(TypedDict):
    """
    An application and, if the SMF holds it, the `pfdTimestamp` that came with it.
    """

    applicationId: ApplicationId
    pfdTimestamp: NotRequired[DateTime]


class NotificationPush(TypedDict):
    """
    Applications that the SMF should fetch again or drop.
    """

    appIds: list[ApplicationId]
    pfdOp: NotRequired[PfdOperation]
    allowedDelay: NotRequired[DurationSec]


class PfdChangeNotification(TypedDict):
    """
    The change of one application. With neither flag, `pfds` replaces all that the SMF holds of it.
    """

    applicationId: ApplicationId
    removalFlag: NotRequired[bool]
    partialFlag: NotRequired[bool]
    pfds: NotRequired[list[PfdContent]]


class PfdDataForApp(TypedDict):
    """
    An application as a Fetch returns it.
    """

    applicationId: ApplicationId
    pfds: NotRequired[list[PfdContent]]
    cachingTime: NotRequired[DateTime]
    cachingTimer: NotRequired[DurationSec]
    pfdTimestamp: NotRequired[DateTime]
    partialFlag: NotRequired[bool]
    supportedFeatures: NotRequired[SupportedFeatures]


class PfdSubscription(TypedDict):
    """
    Where to send changes. Without `applicationIds` it covers every application.
    """

    applicationIds: NotRequired[list[ApplicationId]]
    notifyUri: Uri
    supportedFeatures: SupportedFeatures
    immRep: NotRequired[bool]
    pfds: NotRequired[list[PfdContent]]


class ProblemDetails(TypedDict):
    """
    Why a request failed.
    """

    title: NotRequired[str]
    status: NotRequired[int]
    detail: NotRequired[str]
    cause: NotRequired[str]
    invalidParams: NotRequired[list[InvalidParam]]
    supportedFeatures: NotRequired[SupportedFeatures]


class PfdChangeReport(TypedDict):
    """
    Applications whose change the SMF could not apply, and why.
    """

    applicationId: list[ApplicationId]
    pfdError: ProblemDetails
