"""The operator's choices that bear on provisioning and fetching. `pfdf.settings` makes them from the settings."""

from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

from pfdf.domain.pfds import AnyPfd


class AfLimits(NamedTuple):
    """The limits on one AF, over all of its transactions. A maximum of None is no limit."""

    min_allowed_delay: int = 0
    """An application whose `allowedDelay` has fewer seconds fails with SHORT_DELAY."""
    max_applications: int | None = None
    max_pfds: int | None = None

    @property
    def has_quota(self) -> bool:
        return self.max_applications is not None or self.max_pfds is not None


def _no_objection(_af_ids: Collection[str], _pfds: Mapping[str, AnyPfd]) -> None:
    return None


def _no_budget(_af_ids: Collection[str]) -> AbstractContextManager[None]:
    return nullcontext()


@dataclass(frozen=True)
class Policy:
    """What the operator allows AFs to provision, and how their applications are offered to SMFs."""

    default_limits: AfLimits = field(default_factory=AfLimits)
    af_limits: Mapping[str, AfLimits] = field(default_factory=dict)
    """The limits of AFs that have their own, by `scsAsId`."""
    default_caching_time: int | None = None
    caching_times: Mapping[str, int] = field(default_factory=dict)
    """The caching times of applications that have their own, by the id that SMFs use."""
    internal_ids: Mapping[str, str] = field(default_factory=dict)
    """For each external id that SMFs know by another id, that id."""
    default_allowed_delay: int = 30
    """The seconds after which an undelivered change is reported to its AF, if the AF gave no `allowedDelay`."""
    objection: Callable[[Collection[str], Mapping[str, AnyPfd]], str | None] = _no_objection
    """Returns why an application's PFDs may not be provisioned, or None if they may.

    It is given the AFs that answer for the write, which are the owner and the token's subject, and the PFDs by id.
    """
    objection_budget: Callable[[Collection[str]], AbstractContextManager[None]] = _no_budget
    """Given the same AFs, returns a context in which the calls of `objection` for one request share a limit on time."""

    def limits(self, af: str) -> AfLimits:
        return self.af_limits.get(af, self.default_limits)

    def caching_time(self, application_id: str) -> int | None:
        """For how many seconds an SMF may keep an application's PFDs; None if SMFs are given no such time."""
        return self.caching_times.get(application_id, self.default_caching_time)

    def internal_id(self, external_id: str) -> str:
        """The id that SMFs use for the application that AFs call `external_id` (TS 23.503 clause 6.1.2.3)."""
        return self.internal_ids.get(external_id, external_id)
