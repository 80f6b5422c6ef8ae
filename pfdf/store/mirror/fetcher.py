"""Makes the answers to the three Fetch operations (TS 29.551 clause 4.2.2) from the mirror.

The fast lane and the handlers both use this. Each first refreshes the mirror, and passes on whether that worked.

If the store is away, a GET is answered from what the mirror last had. If that version proves outdated, the subscribed
SMFs are notified again. But an SMF takes a missing application for a removed one, so a mirror that is not fresh and
lacks one gives 503. A partial pull always needs a fresh mirror. A 304 counts as giving out its version.

The mirror keeps each application as the bytes of a plain answer. An SMF may need fewer members in each PFD, and more at
the end: a caching time, a pfdTimestamp, the agreed features. So an answer is a list of parts, of which most are the
mirror's own bytes. This is the hottest code of the product, and it makes as few calls and copies as it can.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import orjson

from pfdf.domain.application import Application
from pfdf.domain.entity_tags import digest, fetch_tag
from pfdf.domain.fetching import View, meant, no_such_application
from pfdf.domain.headers.request import Preconditions
from pfdf.domain.policy import Policy
from pfdf.domain.revisions import revision_at
from pfdf.errors import StoreUnavailable
from pfdf.generated import smf
from pfdf.store.mirror.sync import MirrorSync
from pfdf.store.mirror.tables import MirrorEntry
from pfdf.store.records import encode_to_keep

BodyPart = bytes | memoryview

# A partial pull lets other requests run whenever it has done the work of decoding this many bytes.
_WORK_BYTES_IN_A_TURN = 200_000
_WORK_BYTES_OF_AN_APPLICATION = 200  # What each application counts for, even if it is not decoded.


@dataclass(slots=True)
class _Rendering:
    """An application as it was last shown. It is kept in the mirror's entry, and so ends when that is replaced."""

    view: View
    body: bytes
    """The application without the view's hidden members. If it has none, these are the entry's own bytes."""
    ending: bytes = b""
    """What replaces the closing brace of `body`."""
    ending_made_at: int | None = None
    """The `now` for which the ending is right, or None until an ending has been made."""


class Fetcher:
    """Answers Fetch from a worker's mirror. Any thread may use it.

    `now` is the time in whole seconds, or 0 if no application has a caching time. With 0, an answer does not depend on
    the time, and need not be rendered anew each second.
    """

    def __init__(self, mirror_sync: MirrorSync, policy: Policy) -> None:
        self._mirror_sync = mirror_sync
        self._policy = policy
        self._has_caching_times = bool(policy.caching_times) or policy.default_caching_time is not None

    def one(
        self, application_id: str, view: View, preconditions: Preconditions | None, is_fresh: bool
    ) -> tuple[Sequence[BodyPart], bytes]:
        """The body for one application, and its ETag. The body has no parts if the SMF has this version."""
        entry = self._mirror_sync.mirror.applications.get(application_id)
        if not is_fresh:
            self.note_given([application_id])
        if entry is None or not entry.body:  # The entry of a removed application has no body.
            raise no_such_application()

        tagged_view, tag = entry.entity_tag
        if tagged_view is not view:
            tag = self._entity_tag(entry, view)
        if preconditions is not None and preconditions.is_not_modified(tag.decode()):
            return (), tag
        now = int(time.time()) if self._has_caching_times else 0
        if view.features is None and not view.hidden and not now:
            return (entry.body,), tag
        return self._parts(entry, view, now), tag

    def many(self, values: Sequence[str], view: View, is_fresh: bool) -> list[BodyPart]:
        """The body for the applications that a query's values name. Those that have no PFDs are left out."""
        mirror = self._mirror_sync.mirror
        application_ids = meant(values, exists=mirror.bodies.__contains__)
        if not is_fresh:
            self.note_given(application_ids)

        now = int(time.time()) if self._has_caching_times else 0
        parts: list[BodyPart]
        if view.features is None and not view.hidden and not now:
            bodies = list(filter(None, map(mirror.bodies.get, application_ids)))
            parts = [b","] * (2 * len(bodies))  # This puts a comma before each, without a Python loop.
            parts[1::2] = bodies
        else:
            entries = (entry for entry in map(mirror.applications.get, application_ids) if entry and entry.body)
            parts = [part for entry in entries for part in (b",", *self._parts(entry, view, now))]
        return as_array(parts)

    def pulled(
        self, requests: list[smf.ApplicationForPfdRequest], view: View, is_fresh: bool
    ) -> Iterator[list[BodyPart]]:
        """The items of a partial pull's answer, each with a comma before it, in portions of about equal work."""
        if not is_fresh:
            raise self._not_fresh()
        mirror = self._mirror_sync.mirror
        head = mirror.revision  # It is the pfdTimestamp of an application that has never existed.
        smf_timestamps = {request["applicationId"]: request.get("pfdTimestamp", "") for request in requests}
        entries = map(mirror.applications.get, smf_timestamps)
        outdated = [  # As a rule, an SMF has nearly all.
            (application_id, smf_timestamp, entry)
            for (application_id, smf_timestamp), entry in zip(smf_timestamps.items(), entries, strict=True)
            if not entry or entry.timestamp != smf_timestamp
        ]
        return self._pulled_items(outdated, view, head)

    def note_given(self, application_ids: Sequence[str]) -> None:
        """Note that a mirror that is not fresh gives these applications out. Raise StoreUnavailable if it lacks one."""
        entries = list(map(self._mirror_sync.mirror.applications.get, application_ids))
        if not all(entry and entry.body for entry in entries):
            raise self._not_fresh()
        for application_id, entry in zip(application_ids, entries, strict=True):
            self._mirror_sync.corrections.note_version_given(application_id, entry)

    def _pulled_items(
        self, outdated: list[tuple[str, str, MirrorEntry | None]], view: View, head: int
    ) -> Iterator[list[BodyPart]]:
        """An SMF whose version we do not know gets the stored bytes. Only a delta or a removal needs decoding."""
        time_of_day = int(time.time())
        now = time_of_day if self._has_caching_times else 0
        parts: list[BodyPart] = []
        work_bytes = 0
        for application_id, smf_timestamp, entry in outdated:
            smf_revision = revision_at(smf_timestamp) if smf_timestamp else None
            work_bytes += _WORK_BYTES_OF_AN_APPLICATION
            if entry and entry.body and (smf_revision is None or smf_revision not in entry.revisions):
                start, ending = self._parts(entry, view, now) if view.hidden or now else _as_stored(entry)
                parts += (b",", start, b'%s,"pfdTimestamp":"%s"}' % (ending[:-1], entry.timestamp.encode()))
            else:
                application = entry.application() if entry else Application(application_id)
                work_bytes += len(entry.body) if entry else 0
                caching_time = self._policy.caching_time(application_id)
                if change := view.pulled(application, smf_revision, head, caching_time, time_of_day):
                    parts += (b",", encode_to_keep(change))
            if work_bytes > _WORK_BYTES_IN_A_TURN:
                yield parts
                parts = []
                work_bytes = 0
        yield parts

    def _parts(self, entry: MirrorEntry, view: View, now: int) -> tuple[memoryview, bytes]:
        """The start and the ending of an application's JSON, as a view shows it."""
        rendering: _Rendering | None = entry.rendering
        if rendering is None or rendering.view is not view:  # SMFs with the same features share one View object.
            rendering = entry.rendering = _Rendering(view, _without_hidden_members(entry, view))
        if rendering.ending_made_at != now:
            # Encode an application that has only the added members, and cut off what comes before them.
            added: smf.PfdDataForApp = {"applicationId": ""}
            view.annotate(added, entry.revision, self._policy.caching_time(entry.id), now)
            rendering.ending = orjson.dumps(added).removeprefix(b'{"applicationId":""')
            rendering.ending_made_at = now
        return memoryview(rendering.body)[:-1], rendering.ending

    def _entity_tag(self, entry: MirrorEntry, view: View) -> bytes:
        """Make the ETag for a Fetch of this application alone, and keep it in the entry."""
        entry.body_digest = entry.body_digest or digest(entry.body)
        tag = fetch_tag(entry.body_digest, entry.revision, view, self._policy.caching_time(entry.id)).encode()
        entry.entity_tag = view, tag
        return tag

    def _not_fresh(self) -> StoreUnavailable:
        return StoreUnavailable(self._mirror_sync.failure_reason or "the mirror is not current")


def as_array(parts: list[BodyPart]) -> list[BodyPart]:
    """Make a JSON array, in place, of the parts of its items. Each item has a comma before it, even the first."""
    parts[:1] = [b"["]
    parts.append(b"]")
    return parts


def _as_stored(entry: MirrorEntry) -> tuple[memoryview, bytes]:
    return memoryview(entry.body)[:-1], b"}"


def _without_hidden_members(entry: MirrorEntry, view: View) -> bytes:
    """The application's JSON without the members that a view hides. It is decoded only if it may have one of them."""
    if not any(member.encode() in entry.body for member in view.hidden):
        return entry.body
    application = entry.application()
    hiding_view = View(view.hidden)  # Without features and without a caching time, it adds no members.
    return encode_to_keep(hiding_view.entry(application, application.whole(), caching_time=None, now=0))
