"""Decides, application by application, what an AF's write does (TS 29.122 clause 4.4.10)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pfdf.domain.application import Application, Owner, Stamp
from pfdf.domain.pfds import on_the_wire
from pfdf.domain.policy import Limits, Policy
from pfdf.domain.transaction import Transaction
from pfdf.errors import NotFound
from pfdf.generated import af

MAX_DELAY = 2**31 - 1  # 68 years. The schema sets no bound, but every SMF's integers do.


class Usage(NamedTuple):
    applications: int = 0
    pfds: int = 0


@dataclass(frozen=True)
class Holdings:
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


class Wish(NamedTuple):
    """What a request asks for. None in `datas` removes an application."""

    transaction: Transaction
    datas: Mapping[str, af.PfdData | None]
    exclusive: bool = False
    """Whether the applications that `datas` leaves out go too."""


class Plan(NamedTuple):
    """`refused` means that every application failed, and then nothing changes."""

    after: Holdings
    reports: dict[str, af.PfdReport]
    refused: bool = False


def plan(before: Holdings, wish: Wish, policy: Policy, stamp: Stamp) -> Plan:
    transaction = wish.transaction
    limits = policy.limits(transaction.af)
    datas = {**dict.fromkeys(before.owned if wish.exclusive else ()), **wish.datas}
    growth = {key: _growth(before, key, data) for key, data in datas.items()}
    applications, usage = dict(before.applications), before.usage
    claimed: set[str] = set()
    failed: dict[str, list[str]] = {}

    # What frees room goes first, so that the order of a map decides nothing about a quota.
    for key in sorted(datas, key=lambda key: max(growth[key]) > 0):
        old, data, grown = applications[key], datas[key], growth[key]
        if data is None:
            if before.owns(key):
                applications[key] = old.provision({}, None, stamp)
        elif code := _failure(data, before.taken(key) or old.id in claimed, usage, grown, limits):
            failed.setdefault(code, []).append(key)
            continue
        else:
            delay = data.get("allowedDelay")
            owner = Owner(transaction.af, transaction.id, key, delay and min(delay, MAX_DELAY))
            pfds = {pfd_id: on_the_wire(pfd) for pfd_id, pfd in data["pfds"].items()}
            applications[key] = old.provision(pfds, owner, stamp)
            claimed.add(old.id)
        usage = Usage(usage.applications + grown.applications, usage.pfds + grown.pfds)

    reports = {code: _report(code, keys, limits) for code, keys in failed.items()}
    if failed and sum(map(len, failed.values())) == len(wish.datas):
        return Plan(before, reports, refused=True)
    size = transaction.size + usage.applications - before.usage.applications
    return Plan(Holdings(replace(transaction, size=size), applications, usage), reports)


def _growth(holdings: Holdings, key: str, data: af.PfdData | None) -> Usage:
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


def _report(code: str, external_ids: list[str], limits: Limits) -> af.PfdReport:
    report: af.PfdReport = {"externalAppIds": external_ids, "failureCode": code}
    if code == "SHORT_DELAY":
        report["cachingTime"] = limits.min_allowed_delay
    return report
