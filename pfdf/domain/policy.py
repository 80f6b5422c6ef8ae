"""The operator's choices that bear on provisioning and fetching."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Limits(NamedTuple):
    """What one AF may do."""

    min_allowed_delay: int = 0
    max_applications: int | None = None
    max_pfds: int | None = None

    @property
    def has_quota(self) -> bool:
        return self.max_applications is not None or self.max_pfds is not None


@dataclass(frozen=True)
class Policy:
    default_limits: Limits = field(default_factory=Limits)
    af_limits: Mapping[str, Limits] = field(default_factory=dict)
    default_caching_time: int | None = None
    caching_times: Mapping[str, int] = field(default_factory=dict)
    internal_ids: Mapping[str, str] = field(default_factory=dict)
    default_allowed_delay: int = 30
    objection: Callable[[Collection[str], Mapping[str, Any]], str | None] = lambda _afs, _pfds: None
    """Why these AFs may not provision these PFDs."""

    def limits(self, af: str) -> Limits:
        return self.af_limits.get(af, self.default_limits)

    def caching_time(self, application_id: str) -> int | None:
        return self.caching_times.get(application_id, self.default_caching_time)

    def internal_id(self, external_id: str) -> str:
        """The id that SMFs use (TS 23.503 clause 6.1.2.3)."""
        return self.internal_ids.get(external_id, external_id)
