"""The types of a PFD, as this package reads it.

A PFD has up to three lists of entries. Traffic matches it if it matches some entry of every list that the PFD has.
"""

from collections.abc import Mapping
from typing import Literal

from pfdf.generated import af, smf

Pfd = af.Pfd | smf.PfdContent
"""A PFD as an AF provisions it or as an SMF gets it. Both have the same lists."""

Pfds = Mapping[str, Pfd]
"""The PFDs of one application, by id."""

ListName = Literal["domainNames", "urls", "flowDescriptions"]
LIST_NAMES: tuple[ListName, ...] = ("domainNames", "urls", "flowDescriptions")


def count_entries(pfds: Pfds) -> int:
    """Count the domain names, URLs and flow descriptions in all PFDs of an application."""
    return sum(len(pfd.get(list_name, ())) for pfd in pfds.values() for list_name in LIST_NAMES)
