"""Turns the suggestions in an NWDAF's PFD determination into PFDs (TS 29.522 clause 4.4.6)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import cast

from pfdf.domain.pfds import pfd_faults, with_wire_spelling
from pfdf.generated import nwdaf, smf

MAX_SUGGESTIONS = 1000  # For one application, so that an NWDAF cannot grow it without end. The oldest are dropped.

# For each member of a suggestion that is handed on, its name in a PFD.
_PFD_MEMBERS = {
    "ip3TupleList": "flowDescriptions",
    "urls": "urls",
    "domainNames": "domainNames",
    "dnProtocol": "dnProtocol",
}


def apply_suggestions(
    present: Mapping[str, smf.PfdContent], suggestions: Iterable[nwdaf.SuggestedPfdInfo], min_confidence: int
) -> dict[str, smf.PfdContent]:
    """Return the PFDs that an application has from the NWDAF, oldest first, once new suggestions are applied to them.

    A suggestion replaces the earlier one of its id. If it is invalid, or its confidence (0 to 100) is below
    `min_confidence`, it only removes the earlier one.
    """
    pfds = dict(present)
    for suggestion in suggestions:
        pfd_id = f"nwdaf-{suggestion['pfdId']}"  # The prefix keeps it apart from the AF's ids.
        pfds.pop(pfd_id, None)  # Even a replacement is removed first, so that it counts as the newest.

        members = {_PFD_MEMBERS[name]: value for name, value in suggestion.items() if name in _PFD_MEMBERS}
        pfd = with_wire_spelling(cast(smf.PfdContent, {"pfdId": pfd_id, **members, "sourceNfType": "NWDAF"}))
        is_confident = suggestion.get("pfdConfidence", 0) >= min_confidence
        if is_confident and not any(pfd_faults(pfd_id, pfd)):
            pfds[pfd_id] = pfd
    newest = list(pfds.items())[-MAX_SUGGESTIONS:]
    return dict(newest)
