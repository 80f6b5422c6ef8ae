"""Builds the bodies of notifications from bytes that are encoded once, and shared by all subscribers.

A delta holds only the PFDs that changed after a revision, the number of a write. That revision is its `delta_base`; a
`delta_base` of None means that the application is sent whole.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from weakref import WeakValueDictionary, finalize

from pfdf.domain.application import Delta
from pfdf.domain.delivery.steps import Send
from pfdf.domain.notifications import notification
from pfdf.store.mirror import MirrorEntry
from pfdf.store.records import encode_to_keep

_MAX_CACHED_BYTES = 24_000_000
_BYTES_OF_A_CACHE_SLOT = 400  # A delta may need a dict of its own.

_Form = tuple[frozenset[str], int | None]
"""How an SMF needs an application: the members of a PFD that are left out, and the `delta_base`."""
_PartsByRecord = dict[MirrorEntry | None, bytes]
"""The encoded applications of one form. None, which stands for a forgotten removal, is looked up but never stored."""


class Body:
    """The bytes of one notification. Requests with the same content share it for as long as any of them holds it."""

    __slots__ = ("__weakref__", "content")

    def __init__(self, content: bytes) -> None:
        self.content = content


class NotificationBodies:
    """Encodes each application once for each form in which SMFs need it, and joins bodies from those parts."""

    def __init__(self) -> None:
        self._parts: dict[_Form, _PartsByRecord] = defaultdict(dict)
        self._cached_bytes = 0
        self._in_use = WeakValueDictionary[tuple[bytes, ...], Body]()
        self.bytes_in_use = 0
        """The size of all bodies that requests hold. One that many share counts once."""

    def body(self, request: Send, applications: Sequence[MirrorEntry | None], hidden: frozenset[str]) -> Body:
        """The array of PfdChangeNotifications for a request. `hidden` are the members that its SMF does not get."""
        parts = self._parts_of(request, applications, hidden)
        body = self._in_use.get(parts)
        if body is None:
            body = self._in_use[parts] = Body(b"[%b]" % b",".join(parts))
            self.bytes_in_use += len(body.content)
            finalize(body, self._release, len(body.content))
        return body

    def _release(self, size: int) -> None:
        self.bytes_in_use -= size

    def _parts_of(
        self, request: Send, applications: Sequence[MirrorEntry | None], hidden: frozenset[str]
    ) -> tuple[bytes, ...]:
        """The encoded PfdChangeNotification of each application of a request."""
        may_have_deltas = request.may_have_deltas
        if not may_have_deltas:
            # When a catalogue goes to a fleet, all but the first subscriber find every part here, with no Python loop.
            whole_parts = self._parts[hidden, None]
            with suppress(KeyError):
                return tuple(map(whole_parts.__getitem__, applications))

        parts = []
        for entry, application in zip(request.entries, applications, strict=True):
            if application is None:
                parts.append(encode_to_keep(notification(entry.application_id, Delta([]), hidden)))
                continue
            delta_base = request.delta_base(entry) if may_have_deltas else None
            part = self._parts[hidden, delta_base].get(application)
            parts.append(part or self._add_part(application, hidden, delta_base))
        return tuple(parts)

    def _add_part(self, application: MirrorEntry, hidden: frozenset[str], delta_base: int | None) -> bytes:
        if self._cached_bytes > _MAX_CACHED_BYTES:
            # Subscribers need the same applications at about the same time, so little of value is lost.
            self._parts.clear()
            self._cached_bytes = 0
        part = _encode(application, hidden, delta_base)
        self._parts[hidden, delta_base][application] = part
        self._cached_bytes += len(application.body) + _BYTES_OF_A_CACHE_SLOT  # The key keeps the record alive.
        return part


def _encode(application: MirrorEntry, hidden: frozenset[str], delta_base: int | None) -> bytes:
    """One PfdChangeNotification."""
    has_hidden_members = any(f'"{member}"'.encode() in application.body for member in hidden)
    if application.body and delta_base is None and not has_hidden_members:
        return application.body  # The stored bytes of a Fetch answer are also those of a whole notification.
    decoded = application.application()
    delta = decoded.whole() if delta_base is None else decoded.since(delta_base)
    return encode_to_keep(notification(application.id, delta, hidden))
