"""Adapts an application's stored bytes to what one SMF is to get, for the fast lane, which answers Fetch.

The mirror, a worker's copy in memory of all records, keeps each application as the JSON of a PfdDataForApp. A View
says how that is shown to an SMF with certain features.

An SMF may need fewer members in each PFD, and more members at the end: a caching time, a pfdTimestamp, the agreed
features. As a rule only the ending differs, so an answer is given in two parts, of which the first is the stored bytes
without their closing brace.

In this file, `now` is the time in whole seconds, or 0 if no application has a caching time. The ending depends on the
time only through a caching time, so with 0 it never has to be made again.
"""

from __future__ import annotations

from dataclasses import dataclass

import orjson

from pfdf.domain.entity_tags import digest, fetch_tag
from pfdf.domain.fetching import View
from pfdf.domain.policy import Policy
from pfdf.generated import smf
from pfdf.store.mirror import MirrorEntry


def is_shown_as_stored(view: View, now: int) -> bool:
    """Tell whether the stored bytes are already the answer, with nothing to hide and nothing to add."""
    return view.features is None and not view.hidden and not now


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


class EntryRenderer:
    """Renders the mirror's entries for a view, and keeps the last result with each entry."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def parts(self, entry: MirrorEntry, view: View, now: int) -> tuple[memoryview, bytes]:
        """Return the start and the ending of an application's JSON. Joined, they are its answer."""
        rendering: _Rendering | None = entry.fast_lane_cache
        if rendering is None or rendering.view is not view:  # SMFs with the same features share one View object.
            rendering = _Rendering(view, _without_hidden_members(entry, view))
            entry.fast_lane_cache = rendering
        if rendering.ending_made_at != now:
            # Encode an application that has only the added members, and cut off what comes before them.
            added: smf.PfdDataForApp = {"applicationId": ""}
            view.annotate(added, entry.revision, self._policy.caching_time(entry.id), now)
            rendering.ending = orjson.dumps(added).removeprefix(b'{"applicationId":""')
            rendering.ending_made_at = now
        return memoryview(rendering.body)[:-1], rendering.ending

    def update_entity_tag(self, entry: MirrorEntry, view: View) -> None:
        """Put into the entry the value of the ETag header for a Fetch of this application alone."""
        if not entry.body_digest:
            entry.body_digest = digest(entry.body)
        caching_time = self._policy.caching_time(entry.id)
        entry.entity_tag = fetch_tag(entry.body_digest, entry.revision, view, caching_time).encode()
        entry.tagged_view = view


def _without_hidden_members(entry: MirrorEntry, view: View) -> bytes:
    """The application's JSON without the members that a view hides. It is decoded only if it may have one of them."""
    if not any(member.encode() in entry.body for member in view.hidden):
        return entry.body
    application = entry.application()
    hiding_view = View(view.hidden)  # Without features and without a caching time, it adds no members.
    return orjson.dumps(hiding_view.entry(application, application.whole(), caching_time=None, now=0))
