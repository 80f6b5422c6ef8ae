"""What can be enforced of each application's PFDs, and the number that stands for the application in the kernel."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, cast

from pfdf.domain.flows import Flow, FlowError, parse_flow
from pfdf.matching.match import fits_dn_protocol
from pfdf.matching.patterns import domain_pattern
from pfdf.matching.pfds import Pfd, Pfds, count_entries
from pfdf.packets.enforcing.claims import Block, Claims, claims_of_flow, merged
from pfdf.packets.enforcing.table import digest

_ANY_FLOW = "permit out ip from any to assigned"


class Skipped(NamedTuple):
    """An entry that is not enforced. The names of the fields are those that --json prints."""

    pfd: str
    entry: str
    reason: str


@dataclass
class EnforcedApplication:
    """One application, as far as it can be enforced."""

    id: str
    entry_count: int
    """The entries of all its PFDs. Those that are skipped count too, so that a tie goes as it does for `pfdf match`."""
    pfds: dict[str, Pfd] = field(default_factory=dict)
    """Its PFDs without what is skipped."""
    blocks: dict[Block, Claims] = field(default_factory=dict)
    """What its PFDs without names claim, by block of addresses."""
    blocks_of_named_pfds: dict[str, dict[Block, Claims]] = field(default_factory=dict)
    """By PFD id, what each PFD with names claims where one of those names leads."""
    skipped: list[Skipped] = field(default_factory=list)

    @property
    def named_pfds(self) -> dict[str, Pfd]:
        """The names alone of each PFD that has any."""
        return {pfd_id: _names_alone(self.pfds[pfd_id]) for pfd_id in self.blocks_of_named_pfds}

    @property
    def fingerprint(self) -> str:
        """A short text that changes with its PFDs."""
        return digest(json.dumps(self.pfds, sort_keys=True))

    @property
    def needs_certificate(self) -> bool:
        """Whether one of its PFDs asks for a name in the server's certificate."""
        return any(
            "dnProtocol" in pfd and fits_dn_protocol(pfd, place)
            for pfd in self.pfds.values()
            for place in ("TLS_SAN", "TLS_SCN")
        )


def read_application(application_id: str, pfds: Pfds, *, watches_dns: bool) -> EnforcedApplication:
    """Sort an application's entries into those that can be enforced and those that cannot."""
    application = EnforcedApplication(application_id, count_entries(pfds))
    for pfd_id, pfd in pfds.items():
        if skipped := list(_reasons_to_skip_pfd(pfd_id, pfd, watches_dns)):
            application.skipped += skipped
        elif pfd.get("domainNames") or pfd.get("flowDescriptions"):
            _add_pfd(application, pfd_id, pfd)
    return application


def _reasons_to_skip_pfd(pfd_id: str, pfd: Pfd, watches_dns: bool) -> Iterator[Skipped]:
    """A list that cannot be enforced takes its whole PFD with it, since the other lists alone would match more."""
    has_other_lists = bool(pfd.get("domainNames") or pfd.get("flowDescriptions"))
    consequence = ", so its PFD's other lists are left out too" if has_other_lists else ""
    for url in pfd.get("urls", ()):
        yield Skipped(pfd_id, url, f"URLs are not enforced{consequence}")
    if pfd.get("dnProtocol") == "DNS_QNAME" and not watches_dns:
        for name in pfd.get("domainNames", ()):
            yield Skipped(pfd_id, name, "a name with dnProtocol DNS_QNAME needs --resolver")


def _add_pfd(application: EnforcedApplication, pfd_id: str, pfd: Pfd) -> None:
    """Add those of a PFD's entries that can be enforced. If a list is left with none, the PFD matches nothing."""
    names = _usable_names(application, pfd_id, pfd)
    flows = _usable_flows(application, pfd_id, pfd)
    if not flows or (pfd.get("domainNames") and not names):
        return

    usable_pfd: dict[str, object] = {}
    if pfd.get("flowDescriptions"):
        usable_pfd["flowDescriptions"] = list(flows)
    blocks = application.blocks
    if names:
        usable_pfd["domainNames"] = names
        if "dnProtocol" in pfd:
            usable_pfd["dnProtocol"] = pfd["dnProtocol"]
        blocks = application.blocks_of_named_pfds.setdefault(pfd_id, {})
    application.pfds[pfd_id] = cast(Pfd, usable_pfd)

    for flow in flows.values():
        for block, claim in claims_of_flow(application.id, application.entry_count, flow):
            blocks[block] = merged(blocks.get(block, ()), (claim,))


def _usable_names(application: EnforcedApplication, pfd_id: str, pfd: Pfd) -> list[str]:
    names = []
    for name in pfd.get("domainNames", ()):
        if error := domain_pattern(name).error:
            application.skipped.append(Skipped(pfd_id, name, error))
        else:
            names.append(name)
    return names


def _usable_flows(application: EnforcedApplication, pfd_id: str, pfd: Pfd) -> dict[str, Flow]:
    """The PFD's flow descriptions by their texts. One that has none stands for any flow."""
    flows = {}
    for text in pfd.get("flowDescriptions") or [_ANY_FLOW]:
        try:
            flows[text] = _parse_enforceable_flow(text)
        except FlowError as error:
            application.skipped.append(Skipped(pfd_id, text, str(error)))
    return flows


def _parse_enforceable_flow(text: str) -> Flow:
    flow = parse_flow(text)
    if flow.action == "deny":
        raise FlowError("a deny rule matches nothing; to drop an application's traffic, use --block")
    if flow.options:
        raise FlowError(f"the option {flow.options[0]!r} is not enforced, and without it the rule would match more")
    return flow


def _names_alone(pfd: Pfd) -> Pfd:
    return cast(Pfd, {member: value for member, value in pfd.items() if member != "flowDescriptions"})


class Numbers:
    """Gives each application a number, which is what a verdict stores in the connection mark.

    A number has only bits of the mask, so it is a multiple of the mask's lowest bit. That bit alone means that no
    application matches. Open connections keep their marks, so a number outlives a restart and is not soon used again.
    """

    def __init__(self, mask: int, earlier: Mapping[str, int]) -> None:
        self._mask = mask
        self._step = mask & -mask
        self.unrecognised = self._step
        self.by_id = {application_id: number for application_id, number in earlier.items() if self._is_usable(number)}
        self.ids = {number: application_id for application_id, number in self.by_id.items()}
        self._last_given = max(self.ids, default=self.unrecognised)

    def give(self, application_id: str) -> int | None:
        """Return an application's number, which is new if it had none. None means that all numbers are taken."""
        if application_id in self.by_id:
            return self.by_id[application_id]
        capacity = self._mask // self._step - 1
        if len(self.ids) >= capacity:
            return None
        number = self._after(self._last_given)
        while number in self.ids or not self._is_usable(number):
            number = self._after(number)
        self._last_given = number
        self.by_id[application_id] = number
        self.ids[number] = application_id
        return number

    def release(self, application_id: str) -> None:
        """Take the number of an application that has been removed."""
        if application_id in self.by_id:
            del self.ids[self.by_id.pop(application_id)]

    def _after(self, number: int) -> int:
        """The next number. After the highest comes 0."""
        return (number + self._step) & self._mask

    def _is_usable(self, number: int) -> bool:
        return number > self.unrecognised and number & self._mask == number
