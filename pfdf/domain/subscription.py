"""An SMF's subscription to changes of PFDs (TS 29.551 clause 4.2.3).

A subscriber is an SMF or the UDR. The UDR never subscribes, but pfdf keeps it up to date in the same way, so
`subscription_to_everything` makes up a subscription for it.

Each application that a subscription covers has a start, which is a revision. Changes after the start are due, that is,
to be sent to the subscriber. A change at the start itself is not.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from hashlib import sha256
from operator import attrgetter

from pfdf.domain.callbacks import without_secrets
from pfdf.domain.features import SmfFeature, negotiate
from pfdf.domain.revisions import NEXT_REVISION
from pfdf.generated import smf


@dataclass(frozen=True, slots=True)
class Subscription:
    """Where a subscriber wants to be notified, and of which applications.

    The names of the fields are the stored format, and must not change. `pfdf.store.records` says how to add one.
    """

    id: str
    notify_uri: str = ""
    features: SmfFeature = SmfFeature(0)  # noqa: RUF009 (immutable)
    """The features that were negotiated."""
    named: Mapping[str, int] = field(default_factory=dict)
    """The start of each application that was asked for by name, by application id.

    It can have entries even if the subscription covers all applications: see `replaced`.
    """
    others: int | None = None
    """The start of every application that is not in `named`.

    None means that those have no start: the subscription covers only the applications in `named`.
    """
    replay: int | None = None
    """The revision of the last request that had `immRep`; None if none had.

    It makes every covered application that has PFDs due, even if it has not changed since its start. It is never
    cleared. The replay is over once the subscriber's cursor has reached this revision, and a later `immRep` begins
    another.
    """
    consumer: str | None = None
    """The SMF that subscribed, if its token or its User-Agent said who it is."""
    revision: int = NEXT_REVISION
    """The revision of its last write. A binding from a notification's answer leaves it as it is."""
    routing_binding: str | None = None
    """The value of 3gpp-Sbi-Routing-Binding for its notifications, if the SMF gave a binding."""

    def replaced(self, body: smf.PfdSubscription, offered: SmfFeature) -> Subscription:
        """Return the subscription as it is after a POST or PUT of `body`. `offered` has our own features.

        An application that it already covers keeps its start, so that changes which were due stay due. Any other
        starts with this write.
        """
        named: Mapping[str, int]
        if application_ids := body.get("applicationIds"):
            named = {application_id: self.start(application_id) or NEXT_REVISION for application_id in application_ids}
            others = None  # Applications that the request does not name are no longer covered.
        else:
            # A request without names covers all applications. Those named before keep their own starts, because the
            # start in `others` may be later, and would skip changes that are still due.
            named = self.named
            others = self.others or NEXT_REVISION
        return replace(
            self,
            notify_uri=body["notifyUri"],
            features=negotiate(offered, body.get("supportedFeatures", "")),
            named=named,
            others=others,
            replay=NEXT_REVISION if body.get("immRep") else self.replay,
            revision=NEXT_REVISION,
        )

    @property
    def fingerprint(self) -> str:
        """A hash that is the same for identical subscriptions: those that one request would make if repeated.

        It is stored, so what goes into it must not change.
        """
        covers_only_named = self.others is None
        requested = (self.consumer, self.notify_uri, int(self.features), sorted(self.named), covers_only_named)
        return sha256(ascii(requested).encode()).hexdigest()

    @property
    def address(self) -> str:
        """How operators know the subscriber: by its `notifyUri`. The UDR has none, and goes by its id."""
        return without_secrets(self.notify_uri) if self.notify_uri else self.id

    @property
    def earliest_start(self) -> int:
        """The lowest start of any application. Only a replay sends a change at or before this revision."""
        starts = list(self.named.values())
        if self.others is not None:
            starts.append(self.others)
        return min(starts, default=0)

    def start(self, application_id: str) -> int | None:
        """The revision after which an application's changes are due; None if it is not covered."""
        return self.named.get(application_id, self.others)

    def covers(self, application_id: str) -> bool:
        return self.start(application_id) is not None

    def is_replaying(self, sent_up_to: int) -> bool:
        """Whether a subscriber that has been sent the changes up to a revision has since asked for all PFDs."""
        return sent_up_to < (self.replay or 0)

    def is_due(self, application_id: str, revision: int, sent_up_to: int, *, live: bool) -> bool:
        """Whether an application that last changed at `revision` is to be sent. `live` is False for a removed one."""
        start = self.start(application_id)
        if start is None:
            return False
        return revision > max(start, sent_up_to) or (live and self.is_replaying(sent_up_to))


def subscription_to_everything(name: str) -> Subscription:
    """The subscription of a subscriber that is to hold all applications, such as the UDR.

    It is not stored, and has no `notifyUri`. `name` becomes its id, under which the subscriber's progress is saved.
    """
    # Revision 1 lies before every write, so all changes are due.
    return Subscription(name, others=1, replay=1, revision=1)


def surplus_subscriptions(subscriptions: Iterable[Subscription], max_identical: int) -> list[Subscription]:
    """Of each set of identical subscriptions, all but the newest `max_identical`.

    An SMF that subscribes at each restart, and never unsubscribes, leaves such a set.
    """
    identical: dict[str, list[Subscription]] = {}
    for subscription in sorted(subscriptions, key=attrgetter("revision"), reverse=True):
        identical.setdefault(subscription.fingerprint, []).append(subscription)

    surplus = []
    for newest_first in identical.values():
        surplus.extend(newest_first[max_identical:])
    return surplus
