"""Decides, application by application, what an AF's write does (TS 29.122 clause 4.4.10).

The store reads a `StoredState`, and a handler says what it wants of that as a `RequestedChange`. This module works out
the `Plan`, which the store then commits. Applications succeed or fail one by one.

An external id is an AF's name for an application. The operator may map it to another id for SMFs, so two external ids
can stand for one application.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple
from urllib.parse import urlencode

from pfdf.domain.application import Application, Owner, Stamp
from pfdf.domain.pfds import PFD_FILTER_MEMBERS, AnyPfd, with_wire_spelling
from pfdf.domain.policy import Policy
from pfdf.domain.transaction import Transaction
from pfdf.errors import NotFound
from pfdf.generated import af

MAX_ALLOWED_DELAY_SECONDS = 2**31 - 1
"""The longest `allowedDelay` that is stored, 68 years. The schema sets no bound, but every SMF's integers do."""

REASONS_HEADER = "Pfdf-Reasons"
"""The header that says why applications failed with OTHER_REASON. A PfdReport has no member for that."""

# The header must fit the buffer of a proxy, which is often 4 kB for all headers together.
_MAX_REASONS_IN_HEADER = 50
_MAX_REASONS_BYTES = 3000


class Reports(dict[str, "af.PfdReport"]):
    """The `pfdReports` of an answer: for each failure code, the report that names the applications which had it."""

    def __init__(self, reports: Mapping[str, af.PfdReport], reasons: Mapping[str, str]) -> None:
        super().__init__(reports)
        self.reasons = reasons
        """By external id, the reason for each application that failed with OTHER_REASON."""

    @property
    def headers(self) -> dict[str, str]:
        """The header with as many of the reasons as fit, as `id=reason&id=reason`. Without reasons there is none."""
        pairs = []
        total_bytes = 0
        for external_id, reason in islice(self.reasons.items(), _MAX_REASONS_IN_HEADER):
            pair = urlencode({external_id: reason})
            total_bytes += len(pair)
            if total_bytes >= _MAX_REASONS_BYTES:
                break
            pairs.append(pair)
        return {REASONS_HEADER: "&".join(pairs)} if pairs else {}


class Usage(NamedTuple):
    """How many applications and PFDs count toward an AF's quota, or by how many a write changes that."""

    applications: int = 0
    pfds: int = 0


@dataclass(frozen=True)
class StoredState:
    """What the store holds of one transaction and of the external ids that a request names."""

    transaction: Transaction
    applications: Mapping[str, Application]
    """By external id: the application that has this id, or else the one that it would become.

    So an application here may be another transaction's, or may not exist yet.
    """
    usage: Usage = field(default_factory=Usage)
    """What the AF has in all of its transactions."""

    @property
    def owned(self) -> dict[str, Application]:
        """Those of `applications` that belong to the transaction."""
        return {
            external_id: application for external_id, application in self.applications.items() if self.owns(external_id)
        }

    def owns(self, external_id: str) -> bool:
        """Whether the application belongs to this transaction, under this very external id."""
        owner = self.applications[external_id].owner
        return owner is not None and owner.transaction == self.transaction.id and owner.external_id == external_id

    def taken(self, external_id: str) -> bool:
        """Whether the application belongs to another transaction, or to this one under another external id."""
        return self.applications[external_id].owner is not None and not self.owns(external_id)

    def application(self, external_id: str) -> Application:
        """Return the transaction's own application of this id, or raise NotFound."""
        if not self.owns(external_id):
            raise NotFound("The transaction has no such application.")
        return self.applications[external_id]


class RequestedChange(NamedTuple):
    """What a request asks to be done to a transaction."""

    transaction: Transaction
    """The transaction's own members as they are to be."""
    datas: Mapping[str, af.PfdData | None]
    """By external id, each application as it is to be, in full. None removes it."""
    exclusive: bool = False
    """If True, the transaction's applications that `datas` leaves out are removed. Otherwise they stay as they are."""
    conditional: bool = False
    """If True, the request was judged by the whole `StoredState`, as it is for an If-Match or If-None-Match.

    The write must then fail if any application in that state has changed since, even one that it leaves alone.
    """


class Plan(NamedTuple):
    """What a write does: the state that it leaves, and the applications that fail."""

    after: StoredState
    reports: Reports
    refused: bool = False
    """Whether every application failed. Then nothing changes, not even the transaction's own members."""


def plan_write(before: StoredState, requested: RequestedChange, policy: Policy, stamp: Stamp) -> Plan:
    """Decide what becomes of each application of a requested change.

    An application that does not change is the same object in the plan as in `before`.
    """
    wanted: dict[str, af.PfdData | None] = dict.fromkeys(before.owned) if requested.exclusive else {}
    wanted.update(requested.datas)
    growths = {external_id: _growth(before, external_id, data) for external_id, data in wanted.items()}

    def needs_room(external_id: str) -> bool:
        growth = growths[external_id]
        return growth.applications > 0 or growth.pfds > 0

    planner = _WritePlanner(before, requested, policy, stamp, removes_applications=None in wanted.values())
    # What needs room goes last, so that the order within the request decides nothing about a quota.
    ordered_ids = sorted(wanted, key=needs_room)
    with policy.objection_budget(planner.responsible_afs):
        for external_id in ordered_ids:
            data = wanted[external_id]
            if data is None:
                planner.remove(external_id, growths[external_id])
            else:
                planner.provision(external_id, data, growths[external_id])
    return planner.finish()


def _growth(before: StoredState, external_id: str, data: af.PfdData | None) -> Usage:
    """By how much the AF's usage grows if an application becomes `data`. The numbers are negative if it shrinks."""
    old_pfd_count = len(before.applications[external_id].provisioned) if before.owns(external_id) else 0
    new_pfd_count = len(data.get("pfds") or ()) if data else 0
    old_application_count = 1 if old_pfd_count else 0
    new_application_count = 1 if new_pfd_count else 0
    return Usage(new_application_count - old_application_count, new_pfd_count - old_pfd_count)


class _WritePlanner:
    """Builds the plan of one write, one application after another. Each is judged with those before it in place."""

    def __init__(
        self,
        before: StoredState,
        requested: RequestedChange,
        policy: Policy,
        stamp: Stamp,
        *,
        removes_applications: bool,
    ) -> None:
        self._before = before
        self._requested = requested
        self._policy = policy
        self._stamp = stamp
        self._removes_applications = removes_applications
        self._limits = policy.limits(requested.transaction.af)
        # One AF may write for another. The operator's rules for both then apply.
        self.responsible_afs = {requested.transaction.af, stamp.author}

        self._applications = dict(before.applications)
        self._application_count = before.usage.applications
        self._pfd_count = before.usage.pfds
        self._provisioned_ids: set[str] = set()  # The ids that SMFs use, of what this write has provisioned so far.
        self._failed_ids: dict[str, list[str]] = {}  # External ids, by failure code.
        self._reasons: dict[str, str] = {}

    def remove(self, external_id: str, growth: Usage) -> None:
        """Remove the AF's PFDs of an application, if the transaction has it. This never fails."""
        if self._before.owns(external_id):
            old = self._applications[external_id]
            self._applications[external_id] = old.provision({}, None, self._stamp)
            self._application_count += growth.applications
            self._pfd_count += growth.pfds

    def provision(self, external_id: str, data: af.PfdData, growth: Usage) -> None:
        """Create or replace an application, or else note why that fails."""
        old = self._applications[external_id]
        allowed_delay = data.get("allowedDelay")
        if code := self._failure_code(external_id, old, allowed_delay, growth):
            self._failed_ids.setdefault(code, []).append(external_id)
            return

        pfds = {pfd_id: with_wire_spelling(pfd) for pfd_id, pfd in data["pfds"].items()}
        objection = self._policy.objection(self.responsible_afs, data["pfds"])
        if objection and not self._only_removes(old.provisioned, pfds):
            self._failed_ids.setdefault("OTHER_REASON", []).append(external_id)
            self._reasons[external_id] = objection
            return

        if allowed_delay is not None:
            allowed_delay = min(allowed_delay, MAX_ALLOWED_DELAY_SECONDS)
        transaction = self._requested.transaction
        owner = Owner(transaction.af, transaction.id, external_id, allowed_delay)
        self._applications[external_id] = old.provision(pfds, owner, self._stamp)
        self._provisioned_ids.add(old.id)
        self._application_count += growth.applications
        self._pfd_count += growth.pfds

    def finish(self) -> Plan:
        """Return the plan, once every application has had its turn."""
        by_code = {code: self._report(code, external_ids) for code, external_ids in self._failed_ids.items()}
        reports = Reports(by_code, self._reasons)
        failed_count = sum(len(external_ids) for external_ids in self._failed_ids.values())
        if failed_count > 0 and failed_count == len(self._requested.datas):
            return Plan(self._before, reports, refused=True)

        added_count = self._application_count - self._before.usage.applications
        transaction = replace(self._requested.transaction, size=self._requested.transaction.size + added_count)
        usage = Usage(self._application_count, self._pfd_count)
        return Plan(StoredState(transaction, self._applications, usage), reports)

    def _failure_code(
        self, external_id: str, old: Application, allowed_delay: int | None, growth: Usage
    ) -> af.FailureCode | None:
        """The standard's code for why an application cannot be provisioned; None if none applies."""
        limits = self._limits
        if self._before.taken(external_id) or old.id in self._provisioned_ids:
            return "APP_ID_DUPLICATED"
        if allowed_delay is not None and allowed_delay < limits.min_allowed_delay:
            return "SHORT_DELAY"
        if _exceeds_quota(self._application_count, growth.applications, limits.max_applications):
            return "RESOURCE_LIMITATION"
        if _exceeds_quota(self._pfd_count, growth.pfds, limits.max_pfds):
            return "RESOURCE_LIMITATION"
        return None

    def _only_removes(self, old_pfds: Mapping[str, AnyPfd], new_pfds: Mapping[str, AnyPfd]) -> bool:
        """Whether the write removes something (entries, PFDs or other applications) and adds nothing to these PFDs.

        An AF may always do that, even if the operator's rules have since come to forbid what stays.
        """
        if new_pfds == old_pfds:
            return self._removes_applications
        return all(_is_part_of(pfd, old_pfds.get(pfd_id, {})) for pfd_id, pfd in new_pfds.items())

    def _report(self, code: af.FailureCode, external_ids: list[str]) -> af.PfdReport:
        report: af.PfdReport = {"externalAppIds": external_ids, "failureCode": code}
        if code == "SHORT_DELAY":
            report["cachingTime"] = self._limits.min_allowed_delay
        return report


def _exceeds_quota(count: int, growth: int, maximum: int | None) -> bool:
    """Whether a count would grow beyond its maximum. One that is beyond it already may still stay or shrink."""
    return maximum is not None and growth > 0 and count + growth > maximum


def _is_part_of(new_pfd: AnyPfd, old_pfd: AnyPfd) -> bool:
    """Whether the new PFD is the old one, with at most some entries taken from its lists."""
    if new_pfd.keys() != old_pfd.keys():  # Traffic must match every list, so dropping a whole list would widen a PFD.
        return False
    for member in PFD_FILTER_MEMBERS:
        if not set(new_pfd.get(member, ())) <= set(old_pfd.get(member, ())):
            return False
    return all(value == old_pfd.get(member) for member, value in new_pfd.items() if member not in PFD_FILTER_MEMBERS)
