"""Decides, application by application, what an AF's write does (TS 29.122 clause 4.4.10)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate, islice
from typing import Any, NamedTuple
from urllib.parse import urlencode

from pfdf.domain.application import Application, Owner, Stamp
from pfdf.domain.pfds import FILTERS, on_the_wire
from pfdf.domain.policy import Limits, Policy
from pfdf.domain.transaction import Transaction
from pfdf.errors import NotFound
from pfdf.generated import af

MAX_DELAY = 2**31 - 1  # 68 years. The schema sets no bound, but every SMF's integers do.


REASONS = "Pfdf-Reasons"  # A PfdReport has no member for them, so they go in this header.


class Reports(dict[str, "af.PfdReport"]):
    """By failure code."""

    def __init__(self, reports: Mapping[str, af.PfdReport], reasons: Mapping[str, str]) -> None:
        super().__init__(reports)
        self.reasons = reasons
        """For each application that failed with OTHER_REASON."""

    @property
    def headers(self) -> dict[str, str]:
        """As many reasons as a proxy's buffer takes."""
        pairs = [urlencode([pair]) for pair in islice(self.reasons.items(), 50)]
        fitting = [pair for pair, end in zip(pairs, accumulate(map(len, pairs)), strict=True) if end < 3000]
        return {REASONS: "&".join(fitting)} if fitting else {}


class Usage(NamedTuple):
    applications: int = 0
    pfds: int = 0


@dataclass(frozen=True)
class StoredState:
    """What the store holds of one transaction and of the external ids that a request names."""

    transaction: Transaction
    applications: Mapping[str, Application]
    """By external id: the application that has it, or else the one that it would become."""
    usage: Usage = field(default_factory=Usage)

    @property
    def owned(self) -> dict[str, Application]:
        return {key: app for key, app in self.applications.items() if self.owns(key)}

    def owns(self, external_id: str) -> bool:
        owner = self.applications[external_id].owner
        return owner is not None and (owner.transaction, owner.external_id) == (self.transaction.id, external_id)

    def taken(self, external_id: str) -> bool:
        return self.applications[external_id].owner is not None and not self.owns(external_id)

    def application(self, external_id: str) -> Application:
        if not self.owns(external_id):
            raise NotFound("The transaction has no such application.")
        return self.applications[external_id]


class RequestedChange(NamedTuple):
    """What a request asks for. None in `datas` removes an application."""

    transaction: Transaction
    datas: Mapping[str, af.PfdData | None]
    exclusive: bool = False
    """Whether the applications that `datas` leaves out go too."""


class Plan(NamedTuple):
    """`refused` means that every application failed, and then nothing changes."""

    after: StoredState
    reports: Reports
    refused: bool = False


def plan(before: StoredState, wish: RequestedChange, policy: Policy, stamp: Stamp) -> Plan:
    transaction = wish.transaction
    limits = policy.limits(transaction.af)
    datas = {**dict.fromkeys(before.owned if wish.exclusive else ()), **wish.datas}
    growth = {key: _growth(before, key, data) for key, data in datas.items()}
    applications, usage = dict(before.applications), before.usage
    claimed: set[str] = set()
    failed: dict[str, list[str]] = {}
    reasons: dict[str, str] = {}
    removes = None in datas.values()

    # What frees room goes first, so that the order of a map decides nothing about a quota.
    for key in sorted(datas, key=lambda key: max(growth[key]) > 0):
        old, data, grown = applications[key], datas[key], growth[key]
        if data is None:
            if before.owns(key):
                applications[key] = old.provision({}, None, stamp)
        elif code := _failure(data, before.taken(key) or old.id in claimed, usage, grown, limits):
            failed.setdefault(code, []).append(key)
            continue
        elif reason := _objection(policy, {transaction.af, stamp.author}, old, data, removes):
            failed.setdefault("OTHER_REASON", []).append(key)
            reasons[key] = reason
            continue
        else:
            delay = data.get("allowedDelay")
            owner = Owner(transaction.af, transaction.id, key, delay and min(delay, MAX_DELAY))
            pfds = {pfd_id: on_the_wire(pfd) for pfd_id, pfd in data["pfds"].items()}
            applications[key] = old.provision(pfds, owner, stamp)
            claimed.add(old.id)
        usage = Usage(usage.applications + grown.applications, usage.pfds + grown.pfds)

    reports = Reports({code: _report(code, keys, limits) for code, keys in failed.items()}, reasons)
    if failed and sum(map(len, failed.values())) == len(wish.datas):
        return Plan(before, reports, refused=True)
    size = transaction.size + usage.applications - before.usage.applications
    return Plan(StoredState(replace(transaction, size=size), applications, usage), reports)


def _growth(holdings: StoredState, key: str, data: af.PfdData | None) -> Usage:
    had = len(holdings.applications[key].provisioned) if holdings.owns(key) else 0
    has = len(data.get("pfds") or ()) if data else 0
    return Usage(bool(has) - bool(had), has - had)


def _failure(data: af.PfdData, taken: bool, usage: Usage, growth: Usage, limits: Limits) -> str | None:
    delay = data.get("allowedDelay")
    if taken:
        return "APP_ID_DUPLICATED"
    if delay is not None and delay < limits.min_allowed_delay:
        return "SHORT_DELAY"
    for used, more, most in zip(usage, growth, (limits.max_applications, limits.max_pfds), strict=True):
        if most is not None and more > 0 and used + more > most:
            return "RESOURCE_LIMITATION"
    return None


def _objection(policy: Policy, afs: set[str], old: Application, data: af.PfdData, removes: bool) -> str | None:
    """Removing entries, PFDs or, with `removes`, other applications is allowed even if what stays would not be."""
    if not (reason := policy.objection(afs, data["pfds"])):
        return None
    held, wanted = old.provisioned, {key: on_the_wire(pfd) for key, pfd in data["pfds"].items()}
    return (
        None
        if (removes or wanted != held) and all(_is_part(pfd, held.get(key, {})) for key, pfd in wanted.items())
        else reason
    )


def _is_part(pfd: Mapping[str, Any], whole: Mapping[str, Any]) -> bool:
    """Dropping a whole list would widen it."""
    return pfd.keys() == whole.keys() and all(
        set(value) <= set(whole[name]) if name in FILTERS else value == whole[name] for name, value in pfd.items()
    )


def _report(code: str, external_ids: list[str], limits: Limits) -> af.PfdReport:
    report: af.PfdReport = {"externalAppIds": external_ids, "failureCode": code}
    if code == "SHORT_DELAY":
        report["cachingTime"] = limits.min_allowed_delay
    return report
