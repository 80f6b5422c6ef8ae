"""Turns an NWDAF's PFD determination into PFDs (TS 29.522 clause 4.4.6)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from pfdf.domain.pfds import on_the_wire, pfd_faults
from pfdf.generated import nwdaf, smf

MAX_SUGGESTIONS = 1000  # for one application; the oldest gives way
_MEMBERS = {
    "ip3TupleList": "flowDescriptions",
    "urls": "urls",
    "domainNames": "domainNames",
    "dnProtocol": "dnProtocol",
}


def revised(
    present: Mapping[str, smf.PfdContent], suggestions: Iterable[nwdaf.SuggestedPfdInfo], min_confidence: int
) -> dict[str, smf.PfdContent]:
    """A suggestion replaces the earlier one of its id. One that is too uncertain, or unsound, only removes that."""
    pfds = dict(present)
    for suggestion in suggestions:
        key = f"nwdaf-{suggestion['pfdId']}"
        filters = {_MEMBERS[name]: value for name, value in suggestion.items() if name in _MEMBERS}
        pfd: Any = on_the_wire({"pfdId": key, **filters, "sourceNfType": "NWDAF"})
        pfds.pop(key, None)
        if suggestion.get("pfdConfidence", 0) >= min_confidence and not any(pfd_faults(key, pfd)):
            pfds[key] = pfd
    return dict(list(pfds.items())[-MAX_SUGGESTIONS:])
