"""The types of an AF's patches, and the check for misspelt members, which a PFDF would silently ignore.

The standard's models do not fit a merge patch, in which any member may be missing, and None removes one (RFC 7396).
The members are read-only so that a whole model, such as a PfdData, counts as a patch too.
"""

from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches

from typing_extensions import ReadOnly, TypedDict

from pfdf.client.errors import BadArgument
from pfdf.generated.af import DomainNameProtocol, Pfd, PfdData, PfdManagement

_ALL_MEMBERS = {*PfdManagement.__annotations__, *PfdData.__annotations__, *Pfd.__annotations__}
_MIN_SIMILARITY = 0.75  # A name that is less like any known one may be a vendor's, or that of a later release.


class PfdPatch(TypedDict, total=False):
    """Changes to one PFD."""

    pfdId: ReadOnly[str]
    flowDescriptions: ReadOnly[list[str] | None]
    urls: ReadOnly[list[str] | None]
    domainNames: ReadOnly[list[str] | None]
    dnProtocol: ReadOnly[DomainNameProtocol | None]


class ApplicationPatch(TypedDict, total=False):
    """Changes to one application."""

    externalAppId: ReadOnly[str]
    pfds: ReadOnly[Mapping[str, PfdPatch | None]]
    allowedDelay: ReadOnly[int | None]


class TransactionPatch(TypedDict, total=False):
    """Changes to a transaction."""

    pfdDatas: ReadOnly[Mapping[str, ApplicationPatch | None]]
    notificationDestination: ReadOnly[str | None]


def check_transaction_patch(changes: object) -> None:
    """Raise BadArgument if a patch has a member, at any depth, that is misspelt or misplaced."""
    _check_members(changes, PfdManagement.__annotations__, "transaction")
    for application in _entries(changes, "pfdDatas"):
        check_application_patch(application)


def check_application_patch(changes: object) -> None:
    """Raise BadArgument if a patch has a member, at any depth, that is misspelt or misplaced."""
    _check_members(changes, PfdData.__annotations__, "application")
    for pfd in _entries(changes, "pfds"):
        _check_members(pfd, Pfd.__annotations__, "PFD")


def _check_members(changes: object, known_names: Collection[str], owner: str) -> None:
    if not isinstance(changes, Mapping):
        return  # It is a removal, or else the PFDF will refuse it.
    known_by_lower_case = {name.lower(): name for name in known_names}
    for name in map(str, changes):
        if name in known_names:
            continue
        if similar_names := get_close_matches(name.lower(), known_by_lower_case, cutoff=_MIN_SIMILARITY):
            meant = known_by_lower_case[similar_names[0]]
            raise BadArgument(f"changes: no {owner} has a member `{name}`; did you mean `{meant}`?")
        if name in _ALL_MEMBERS:
            raise BadArgument(f"changes: no {owner} has a member `{name}`; it belongs at another depth")


def _entries(changes: object, member: str) -> Iterable[object]:
    """The values of the map that a patch has as `member`, if it has one."""
    entries = changes.get(member) if isinstance(changes, Mapping) else None
    return entries.values() if isinstance(entries, Mapping) else ()
