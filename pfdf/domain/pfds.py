"""What makes an application's PFDs meaningful, beyond their schema (TS 29.122 clause 5.11.2.1)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

from pfdf.domain.flows import FlowError, parse_flow
from pfdf.errors import BadRequest, Fault, pointer
from pfdf.generated import af

FILTERS = ("flowDescriptions", "urls", "domainNames")
MAX_ID_BYTES = 2048  # An application id must still fit a URI when every byte is escaped.
MAX_FAULTS = 20
MISSING, INCORRECT = "MANDATORY_IE_MISSING", "MANDATORY_IE_INCORRECT"
OPTIONAL_INCORRECT = "OPTIONAL_IE_INCORRECT"

Finding = tuple[str, tuple[str | int, ...], str]  # cause, path, reason


def check_applications(datas: Mapping[str, af.PfdData]) -> None:
    """Refuses the `pfdDatas` of a transaction unless every application in it is sound."""
    _refuse(
        (cause, ("pfdDatas", key, *path), reason)
        for key, data in datas.items()
        for cause, path, reason in application_faults(key, data)
    )


def check_application(external_id: str, data: af.PfdData, stored: Mapping[str, Any] = {}) -> None:
    """PFDs that are `stored` already have passed before."""
    _refuse(application_faults(external_id, data, stored))


def application_faults(key: str, data: Mapping[str, Any], stored: Mapping[str, Any] = {}) -> Iterator[Finding]:
    """Members may be missing, since this also judges the result of a patch."""
    yield from _id_faults(key, data, "externalAppId")
    if not key or len(key.encode()) > MAX_ID_BYTES:
        yield INCORRECT, ("externalAppId",), f"an application id has 1 to {MAX_ID_BYTES} bytes"
    if not data.get("pfds"):
        yield INCORRECT if "pfds" in data else MISSING, ("pfds",), "an application needs at least one PFD"
    for pfd_id, pfd in data.get("pfds", {}).items():
        for cause, path, reason in () if stored.get(pfd_id) == pfd else pfd_faults(pfd_id, pfd):
            yield cause, ("pfds", pfd_id, *path), reason


def pfd_faults(key: str, pfd: Mapping[str, Any]) -> Iterator[Finding]:
    if pfd.get("pfdId") != key:
        yield from _id_faults(key, pfd, "pfdId")
    if pfd.keys().isdisjoint(FILTERS):  # Table 5.11.2.1.4-1, note 2
        yield MISSING, (), "a PFD needs flowDescriptions, urls or domainNames"
    if "dnProtocol" in pfd and "domainNames" not in pfd:
        yield OPTIONAL_INCORRECT, ("dnProtocol",), "dnProtocol needs domainNames"
    for index, rule in enumerate(pfd.get("flowDescriptions", ())):
        try:
            parse_flow(rule)
        except FlowError as error:
            yield INCORRECT, ("flowDescriptions", index), str(error)


def on_the_wire(pfd: Any) -> Any:
    """The standard's text spells one value TLS_SCN; its YAML, which decides, has TSL_SCN."""
    return {**pfd, "dnProtocol": "TSL_SCN"} if pfd.get("dnProtocol") == "TLS_SCN" else pfd


def without(pfd: Any, hidden: frozenset[str]) -> Any:
    return pfd if hidden.isdisjoint(pfd) else {name: pfd[name] for name in pfd if name not in hidden}


def _id_faults(key: str, value: Mapping[str, Any], member: str) -> Iterator[Finding]:
    if member not in value:
        yield MISSING, (member,), f"{member} is missing"
    elif value[member] != key:
        yield INCORRECT, (member,), f"{member} differs from {key[:80]!r}, the name it is filed under"


def _refuse(findings: Iterator[Finding]) -> None:
    if found := list(islice(findings, MAX_FAULTS)):
        raise BadRequest(found[0][0], *(Fault(pointer(*path), reason) for _, path, reason in found))
