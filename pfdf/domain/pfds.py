"""The rules that an application and its PFDs must meet beyond their schema (TS 29.122 clause 5.11.2.1).

These rules also judge the result of a patch, which no schema has seen. So they assume no member to be present.
At the end are a few small helpers for a PFD.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Literal, NamedTuple, TypeVar, cast

from pfdf.domain.flows import FlowError, parse_flow
from pfdf.errors import BadRequest, Fault, pointer
from pfdf.generated import af, smf

FilterMember = Literal["flowDescriptions", "urls", "domainNames"]
PFD_FILTER_MEMBERS: tuple[FilterMember, ...] = ("flowDescriptions", "urls", "domainNames")
"""The members of a PFD that list what traffic it matches."""
KNOWN_PFD_MEMBERS = frozenset({"pfdId", *PFD_FILTER_MEMBERS, "dnProtocol", "sourceNfType"})
"""The members of a PFD that pfdf acts on. Any other is a new member: a later release's, which pfdf only hands on."""

MAX_ID_BYTES = 2048  # An application id must still fit a URI when every byte is escaped.
MAX_FAULTS = 20  # An answer names no more, so that it stays small however faulty the request is.
_MAX_QUOTED_CHARACTERS = 80  # How much of an id an error repeats.

# Causes of a 400 (TS 29.500 clause 5.2.7.2). An IE, or information element, is a member of the body.
MISSING = "MANDATORY_IE_MISSING"
INCORRECT = "MANDATORY_IE_INCORRECT"
OPTIONAL_INCORRECT = "OPTIONAL_IE_INCORRECT"

AnyPfd = af.Pfd | smf.PfdContent
"""A PFD as an AF provisions it or as an SMF gets it. An AF's must have a `pfdId`, and has no `sourceNfType`."""

_Pfd = TypeVar("_Pfd", af.Pfd, smf.PfdContent)


class ContentFault(NamedTuple):
    """One thing that is wrong in an application or a PFD."""

    cause: str
    """The `cause` of the 400 that it leads to."""
    path: tuple[str | int, ...]
    """The members and list indexes that lead to it, from the object that was checked."""
    reason: str

    def under(self, *parents: str) -> ContentFault:
        """The same fault, as seen from an object that has the checked one at the path `parents`."""
        return ContentFault(self.cause, (*parents, *self.path), self.reason)


def check_applications(datas: Mapping[str, af.PfdData]) -> None:
    """Raise BadRequest unless every application in `datas`, a transaction's `pfdDatas`, meets the rules."""
    _raise_if_any(_transaction_faults(datas))


def check_application(external_id: str, data: af.PfdData, stored: Mapping[str, AnyPfd] = {}) -> None:
    """Raise BadRequest unless the application meets the rules.

    `stored` has its present PFDs by id. They have passed before, so those that stay the same are not checked again.
    """
    _raise_if_any(application_faults(external_id, data, stored))


def _raise_if_any(faults: Iterator[ContentFault]) -> None:
    """Raise a BadRequest that names the first few faults. Its cause is that of the very first."""
    first_faults = list(islice(faults, MAX_FAULTS))
    if first_faults:
        invalid_params = [Fault(pointer(*fault.path), fault.reason) for fault in first_faults]
        raise BadRequest(first_faults[0].cause, *invalid_params)


def _transaction_faults(pfd_datas: Mapping[str, af.PfdData]) -> Iterator[ContentFault]:
    for external_id, data in pfd_datas.items():
        for fault in application_faults(external_id, data):
            yield fault.under("pfdDatas", external_id)


def application_faults(external_id: str, data: af.PfdData, stored: Mapping[str, AnyPfd] = {}) -> Iterator[ContentFault]:
    """Yield what is wrong in a PfdData that is filed under this external id. PFDs that are `stored` are skipped."""
    yield from _id_faults(data, "externalAppId", external_id)
    if not external_id or len(external_id.encode()) > MAX_ID_BYTES:
        yield ContentFault(INCORRECT, ("externalAppId",), f"an application id has 1 to {MAX_ID_BYTES} bytes")
    if not data.get("pfds"):
        cause = INCORRECT if "pfds" in data else MISSING
        yield ContentFault(cause, ("pfds",), "an application needs at least one PFD")
    for pfd_id, pfd in data.get("pfds", {}).items():
        if stored.get(pfd_id) == pfd:
            continue
        for fault in pfd_faults(pfd_id, pfd):
            yield fault.under("pfds", pfd_id)


def pfd_faults(pfd_id: str, pfd: AnyPfd) -> Iterator[ContentFault]:
    """Yield what is wrong in a PFD that is filed under `pfd_id`."""
    if pfd.get("pfdId") != pfd_id:  # Asking first spares each correct PFD a generator.
        yield from _id_faults(pfd, "pfdId", pfd_id)
    if pfd.keys().isdisjoint(PFD_FILTER_MEMBERS):  # Table 5.11.2.1.4-1, note 2
        yield ContentFault(MISSING, (), "a PFD needs flowDescriptions, urls or domainNames")
    if "dnProtocol" in pfd and "domainNames" not in pfd:
        yield ContentFault(OPTIONAL_INCORRECT, ("dnProtocol",), "dnProtocol needs domainNames")
    for index, rule in enumerate(pfd.get("flowDescriptions", ())):
        try:
            parse_flow(rule)
        except FlowError as error:
            yield ContentFault(INCORRECT, ("flowDescriptions", index), str(error))


def _id_faults(value: Mapping[str, object], id_member: str, filed_under: str) -> Iterator[ContentFault]:
    """Yield a fault unless an object in a map repeats, in `id_member`, the name that it is filed under."""
    if id_member not in value:
        yield ContentFault(MISSING, (id_member,), f"{id_member} is missing")
    elif value[id_member] != filed_under:
        reason = f"{id_member} differs from {filed_under[:_MAX_QUOTED_CHARACTERS]!r}, the name it is filed under"
        yield ContentFault(INCORRECT, (id_member,), reason)


def new_members(pfd: Mapping[str, object]) -> dict[str, object]:
    """Return those members of a PFD that pfdf does not know."""
    return {member: value for member, value in pfd.items() if member not in KNOWN_PFD_MEMBERS}


def with_wire_spelling(pfd: AnyPfd) -> smf.PfdContent:
    """Return the PFD as it is stored and sent to SMFs, with its `dnProtocol` spelt as they expect it.

    The standard's text calls one value TLS_SCN. Its YAML, which decides, has TSL_SCN.
    """
    content = cast(smf.PfdContent, pfd)  # Every Pfd is a valid PfdContent.
    if content.get("dnProtocol") == "TLS_SCN":
        return {**content, "dnProtocol": "TSL_SCN"}
    return content


def without(pfd: _Pfd, hidden: frozenset[str]) -> _Pfd:
    """Return the PFD without the members named in `hidden`. It is copied only if it has any of them."""
    if hidden.isdisjoint(pfd):
        return pfd
    shown = {member: value for member, value in pfd.items() if member not in hidden}
    return cast("_Pfd", shown)
