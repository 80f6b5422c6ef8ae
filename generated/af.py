# Written by `make regenerate`. Do not edit.

from __future__ import annotations

from typing import Literal, NotRequired, TypeAlias, TypedDict

Dnai: TypeAlias = str


DomainNameProtocol: TypeAlias = Literal["DNS_QNAME", "TLS_SNI", "TLS_SAN", "TSL_SCN"] | str


DurationSec: TypeAlias = int


DurationSecRm: TypeAlias = int | None


DurationSecRo: TypeAlias = int


FailureCode: TypeAlias = (
    Literal["MALFUNCTION", "RESOURCE_LIMITATION", "SHORT_DELAY", "APP_ID_DUPLICATED", "PARTIAL_FAILURE", "OTHER_REASON"]
    | str
)


class InvalidParam(TypedDict):
    """
    One faulty place in a request.
    """

    param: str
    reason: NotRequired[str]


Link: TypeAlias = str


class LocationArea(TypedDict):
    """
    An area in the terms of networks before 5G.
    """

    cellIds: NotRequired[list[str]]
    enodeBIds: NotRequired[list[str]]
    routingAreaIds: NotRequired[list[str]]
    trackingAreaIds: NotRequired[list[str]]


Nid: TypeAlias = str


class Pfd(TypedDict):
    """
    One way to recognise an application. It needs a list; traffic must match an entry of every list present.
    """

    pfdId: str
    flowDescriptions: NotRequired[list[str]]
    urls: NotRequired[list[str]]
    domainNames: NotRequired[list[str]]
    dnProtocol: NotRequired[DomainNameProtocol]


class PfdData(TypedDict):
    """
    An application. Traffic belongs to it if any of its PFDs matches.
    """

    self: NotRequired[Link]
    externalAppId: str
    pfds: dict[str, Pfd]
    allowedDelay: NotRequired[DurationSecRm | None]
    cachingTime: NotRequired[DurationSecRo]


class PfdManagementPatch(TypedDict):
    """
    Changes to merge into a transaction (RFC 7396).
    """

    pfdDatas: NotRequired[dict[str, PfdData]]
    notificationDestination: NotRequired[Link]


class PlmnId(TypedDict):
    """
    A mobile network, by country and network code.
    """

    mcc: str
    mnc: str


class ProblemDetails(TypedDict):
    """
    Why a request failed.
    """

    title: NotRequired[str]
    status: NotRequired[int]
    detail: NotRequired[str]
    cause: NotRequired[str]
    invalidParams: NotRequired[list[InvalidParam]]


SupportedFeatures: TypeAlias = str


class Tai(TypedDict):
    """
    A tracking area.
    """

    plmnId: PlmnId
    tac: str
    nid: NotRequired[Nid]


class WebsockNotifConfig(TypedDict):
    """
    The AF asks for a WebSocket, and the PFDF answers where to connect.
    """

    requestWebsocketUri: NotRequired[bool]
    websocketUri: NotRequired[Link]


class Ecgi(TypedDict):
    """
    An LTE cell.
    """

    plmnId: PlmnId
    eutraCellId: str
    nid: NotRequired[Nid]


class Ncgi(TypedDict):
    """
    An NR cell.
    """

    plmnId: PlmnId
    nrCellId: str
    nid: NotRequired[Nid]


class NetworkAreaInfo(TypedDict):
    """
    An area made of tracking areas and cells.
    """

    tais: NotRequired[list[Tai]]
    ecgis: NotRequired[list[Ecgi]]
    ncgis: NotRequired[list[Ncgi]]


class LocationArea5G(TypedDict):
    """
    An area in the terms of a 5G network.
    """

    nwAreaInfo: NotRequired[NetworkAreaInfo]


class UserPlaneLocationArea(TypedDict):
    """
    Where the user plane lacks the change.
    """

    dnais: NotRequired[list[Dnai]]
    locationArea: NotRequired[LocationArea]
    locationArea5G: NotRequired[LocationArea5G]


class PfdReport(TypedDict):
    """
    Applications that failed for one reason.
    """

    externalAppIds: list[str]
    failureCode: FailureCode
    cachingTime: NotRequired[DurationSec]
    locationArea: NotRequired[UserPlaneLocationArea]


class PfdManagement(TypedDict):
    """
    A transaction, which is a set of applications that one AF manages together.
    """

    self: NotRequired[Link]
    supportedFeatures: NotRequired[SupportedFeatures]
    pfdDatas: dict[str, PfdData]
    pfdReports: NotRequired[dict[str, PfdReport]]
    notificationDestination: NotRequired[Link]
    requestTestNotification: NotRequired[bool]
    websockNotifConfig: NotRequired[WebsockNotifConfig]
