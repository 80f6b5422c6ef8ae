"""What lies ahead of a follower in the mirror."""

from collections.abc import Iterable
from operator import attrgetter

from cachetools import LRUCache

from pfdf.domain.application import Application
from pfdf.domain.subscription import Subscription, is_due
from pfdf.store.mirror import Entry, Mirror

_FEW = 100  # named applications, for which looking each up beats walking the log
_DECODED_BYTES = 1_000_000  # as stored; decoded, they take ten times that
_decoded = LRUCache[str, tuple[Entry, Application]](
    _DECODED_BYTES, lambda kept: min(_DECODED_BYTES, len(kept[0].body) + 1000)
)


def due(mirror: Mirror, subscription: Subscription, cursor: int) -> list[Entry]:
    """The applications that lie ahead of a cursor, oldest change first."""
    entries: Iterable[Entry]
    if subscription.others is None and len(subscription.named) <= _FEW:
        entries = filter(None, map(mirror.applications.get, subscription.named))
    elif cursor < (subscription.replay or 0):
        entries = mirror.written_after(0)
    else:  # A new subscription has no cursor yet, and need not search the whole log.
        entries = mirror.written_after(cursor or min(filter(None, [*subscription.named.values(), subscription.others])))
    found = (e for e in entries if is_due(subscription, cursor, e.id, e.revision, bool(e.body)))
    return sorted(found, key=attrgetter("written", "id"))


def decoded(application_id: str, entry: Entry | None) -> Application:
    """All followers need the same few at the same time, so the last are kept."""
    if entry is None:
        return Application(application_id)
    kept = _decoded.get(application_id)
    if kept is None or kept[0] is not entry:
        kept = _decoded[application_id] = entry, entry.application()
    return kept[1]
