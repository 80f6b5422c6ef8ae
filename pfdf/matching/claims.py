"""Describes the traffic that a PFD claims for its application, in a form in which PFDs can be compared."""

from collections.abc import Iterator
from typing import NamedTuple

from pfdf.matching.claimed_flows import ClaimedFlow, claimed_flows
from pfdf.matching.claimed_names import ClaimedName, claimed_names
from pfdf.matching.pfds import Pfds


class PfdClaim(NamedTuple):
    """What one PFD claims: all traffic that has one of its names and also one of its flows. No list is empty."""

    application_id: str
    pfd_id: str
    names: list[ClaimedName] | None
    """None if the PFD has neither domain names nor URLs, and so allows any."""
    flows: list[ClaimedFlow] | None
    """None if the PFD has no flow descriptions, and so allows any."""


def claims_of(application_id: str, pfds: Pfds) -> Iterator[PfdClaim]:
    """Yield the claim of each PFD. One is left out if it matches nothing, as when all its rules are `deny`."""
    for pfd_id, pfd in pfds.items():
        names = claimed_names(pfd)
        flows = None
        if "flowDescriptions" in pfd:
            flows = [flow for rule in pfd["flowDescriptions"] for flow in claimed_flows(rule)]
        if names != [] and flows != []:
            yield PfdClaim(application_id, pfd_id, names, flows)
