"""A subscription, and how far its SMF has followed the change log."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from hashlib import sha256

from pfdf.domain.application import Application, Delta
from pfdf.domain.features import SmfFeature, negotiate
from pfdf.domain.revisions import NEXT
from pfdf.generated import smf


@dataclass(frozen=True, slots=True)
class Subscription:
    id: str
    notify_uri: str = ""
    features: SmfFeature = SmfFeature(0)  # noqa: RUF009 (immutable)
    named: Mapping[str, int] = field(default_factory=dict)
    """For applications that were asked for by name, the revision from which their changes are due."""
    others: int | None = None
    """The same for all other applications; None if the subscription covers only those named."""
    replay: int | None = None
    """The revision at which `immRep` asked for the PFDs that existed."""
    consumer: str | None = None
    revision: int = NEXT

    def replaced(self, body: smf.PfdSubscription, offered: SmfFeature) -> Subscription:
        """After a POST or PUT of `body`. What was due stays due; what is new to it starts now."""
        wanted = body.get("applicationIds")
        return replace(
            self,
            notify_uri=body["notifyUri"],
            features=negotiate(offered, body.get("supportedFeatures", "")),
            named={key: self.start(key) or NEXT for key in wanted} if wanted else self.named,
            others=None if wanted else self.others or NEXT,
            replay=NEXT if body.get("immRep") else self.replay,
            revision=NEXT,
        )

    @property
    def fingerprint(self) -> str:
        """The same for two that the same request would make."""
        asked = self.consumer, self.notify_uri, int(self.features), sorted(self.named), self.others is None
        return sha256(ascii(asked).encode()).hexdigest()

    def start(self, application_id: str) -> int | None:
        """The revision from which an application's changes are due; None if it is not covered."""
        return self.named.get(application_id, self.others)

    def covers(self, application_id: str) -> bool:
        return self.start(application_id) is not None


def everything(name: str) -> Subscription:
    """For a follower that is to hold the whole catalogue."""
    return Subscription(name, others=1, replay=1, revision=1)


@dataclass(slots=True)
class Progress:
    cursor: int = 0
    """The SMF has every change up to this revision, but for those in `owed`."""
    owed: dict[str, str] = field(default_factory=dict)
    """Applications to be sent whole whatever the cursor says, with the cause that the SMF gave, if any."""
    trusted_after: int = 0
    """No delta may build on what was sent up to this revision."""
    failing_since: float | None = None
    last_error: str | None = None
    last_cause: str | None = None


def is_due(subscription: Subscription, cursor: int, application_id: str, revision: int, live: bool) -> bool:
    """Whether an application last changed at `revision` lies ahead of a subscription's cursor."""
    start = subscription.start(application_id)
    if start is None:
        return False
    return revision > max(start, cursor) or (live and cursor < (subscription.replay or 0))


def has_baseline(subscription: Subscription, progress: Progress, application: Application) -> bool:
    """Whether we know that the SMF got this application from us, so that a delta has something to build on."""
    if application.id in progress.owed:
        return False
    earliest = max(subscription.revision, progress.trusted_after)
    return any(earliest < revision <= progress.cursor for revision in application.revisions)


def delta_for(subscription: Subscription, progress: Progress, application: Application) -> Delta:
    if SmfFeature.PartialUpdate in subscription.features and has_baseline(subscription, progress, application):
        return application.since(progress.cursor)
    return application.whole()
