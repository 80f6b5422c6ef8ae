# Written by `make regenerate`. Do not edit.

from __future__ import annotations

from typing import Any, Literal, NotRequired, TypedDict


class ApplicationSummary(TypedDict):
    id: str
    af: str | None
    externalId: str | None
    pfdCount: int
    filterCount: int
    changed: str


class Difference(TypedDict):
    sign: str
    pfd: str
    member: str
    value: str


class Finding(TypedDict):
    kind: Literal["broad", "overlap", "invalid", "unanchored", "upf"]
    application: str
    pfd: str
    entry: str
    message: str
    upfs: list[str]
    other: str | None
    relation: str | None


class Findings(TypedDict):
    checked: int
    latest: int
    findings: list[Finding]


class Holder(TypedDict):
    id: str
    address: str
    consumer: str | None
    state: Literal["current", "behind", "failed", "unnotified"]
    cause: str | None


class Peer(TypedDict):
    name: str
    state: Literal["working", "failing", "untried"]
    error: str | None
    since: str | None


class Reason(TypedDict):
    member: str
    entry: str
    readAs: str


class Rollback(TypedDict):
    revision: int


class StoreStatus(TypedDict):
    """
    The store is working if both `error` and `writeError` are null.
    """

    kind: str
    address: str
    error: str | None
    writeError: NotRequired[str | None]
    revision: int


class Subscriber(TypedDict):
    """
    A subscription, or the UDR.
    """

    id: str
    address: str
    consumer: str | None
    features: list[str]
    applications: int | None
    behind: int | None
    lagSeconds: float
    lastTaken: str | None
    lastError: str | None
    failed: dict[str, str]


class Version(TypedDict):
    revision: int
    time: str
    author: str
    action: Literal["created", "changed", "removed", "oldest kept"]
    differences: list[Difference]


class ApplicationDetail(TypedDict):
    summary: ApplicationSummary
    pfds: list[dict[str, Any]]
    holders: list[Holder]


class ApplicationPage(TypedDict):
    total: int
    applications: list[ApplicationSummary]


class Match(TypedDict):
    application: str
    pfd: str
    reasons: list[Reason]
    unknown: list[str]
    winner: bool


class MatchResult(TypedDict):
    traffic: dict[str, str]
    matches: list[Match]
    possible: list[Match]
    winner: str | None


class Status(TypedDict):
    instanceId: str
    aefId: str
    version: NotRequired[str]
    drainingTo: str | None
    store: StoreStatus
    applications: int
    transactions: int
    pendingReports: int
    duties: dict[str, str]
    peers: list[Peer]
    subscribers: list[Subscriber]
    stalled: str | None
