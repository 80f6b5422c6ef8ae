"""Finds the faults that an application has by itself, whatever else is in the catalogue."""

from collections.abc import Iterator
from typing import NamedTuple

from pfdf.domain.flows import Flow, parse_flow
from pfdf.matching.anchoring import why_unanchored
from pfdf.matching.breadth import is_broad_domain, is_broad_flow, is_broad_url
from pfdf.matching.findings import Finding
from pfdf.matching.patterns import PLAIN_NAME, Pattern, domain_pattern, url_pattern
from pfdf.matching.pfds import Pfd, Pfds
from pfdf.matching.upf_spellings import REFUSED_SPELLINGS
from pfdf.matching.validity import why_flow_is_invalid, why_pattern_is_invalid


class _ParsedPfd(NamedTuple):
    """A PFD's entries, each with its parsed form, so that all checks share one parsing."""

    pfd_id: str
    pfd: Pfd
    domains: list[tuple[str, Pattern]]
    """Ordinary host names are left out. They are most of a catalogue, and can have no fault."""
    urls: list[tuple[str, Pattern]]
    flows: list[tuple[str, Flow]]


def rule_findings(application_id: str, pfds: Pfds) -> Iterator[Finding]:
    """Report entries that are invalid or unanchored, PFDs that are too broad, and spellings that a UPF refuses."""
    parsed_pfds = [_parse_pfd(pfd_id, pfd) for pfd_id, pfd in pfds.items()]
    for parsed in parsed_pfds:
        yield from _entry_findings(application_id, parsed)
        broad_entry = _broad_entry(parsed)
        if broad_entry is not None:
            yield Finding("broad", application_id, parsed.pfd_id, broad_entry, "matches nearly everything")
    yield from _upf_findings(application_id, parsed_pfds)


def _parse_pfd(pfd_id: str, pfd: Pfd) -> _ParsedPfd:
    domains = []
    for entry in pfd.get("domainNames", ()):
        # A single label may be a top-level domain, and what ends with a digit may be an address.
        is_ordinary = "." in entry and not entry[-1].isdecimal() and PLAIN_NAME.fullmatch(entry) is not None
        if not is_ordinary:
            domains.append((entry, domain_pattern(entry)))
    urls = [(entry, url_pattern(entry)) for entry in pfd.get("urls", ())]
    flows = [(rule, parse_flow(rule)) for rule in pfd.get("flowDescriptions", ())]
    return _ParsedPfd(pfd_id, pfd, domains, urls, flows)


def _entry_findings(application_id: str, parsed: _ParsedPfd) -> Iterator[Finding]:
    """Report each entry that is invalid, or else unanchored."""
    for patterns, is_url in ((parsed.domains, False), (parsed.urls, True)):
        for entry, pattern in patterns:
            if message := why_pattern_is_invalid(entry, pattern, is_url=is_url):
                yield Finding("invalid", application_id, parsed.pfd_id, entry, message)
            elif message := why_unanchored(entry, pattern, is_url=is_url):
                yield Finding("unanchored", application_id, parsed.pfd_id, entry, message)
    for rule, flow in parsed.flows:
        if message := why_flow_is_invalid(flow):
            yield Finding("invalid", application_id, parsed.pfd_id, rule, message)


def _broad_entry(parsed: _ParsedPfd) -> str | None:
    """Return the first broad entry of a PFD, if each of its lists has one. A single narrow list keeps a PFD narrow."""
    broad_entries_by_list = []
    if "domainNames" in parsed.pfd:
        broad_entries_by_list.append([entry for entry, pattern in parsed.domains if is_broad_domain(pattern)])
    if "urls" in parsed.pfd:
        broad_entries_by_list.append([entry for entry, pattern in parsed.urls if is_broad_url(entry, pattern)])
    if "flowDescriptions" in parsed.pfd:
        broad_entries_by_list.append([rule for rule, flow in parsed.flows if is_broad_flow(flow)])
    if broad_entries_by_list and all(broad_entries_by_list):
        return broad_entries_by_list[0][0]
    return None


def _upf_findings(application_id: str, parsed_pfds: list[_ParsedPfd]) -> Iterator[Finding]:
    """Report each spelling that a UPF refuses once for the application, at the first rule that has it."""
    reported: set[str] = set()
    for parsed in parsed_pfds:
        for rule, flow in parsed.flows:
            for description, is_used_in, upfs in REFUSED_SPELLINGS:
                if description not in reported and is_used_in(flow, rule):
                    reported.add(description)
                    message = f"has {description}, which is refused by {', '.join(upfs)}"
                    yield Finding("upf", application_id, parsed.pfd_id, rule, message, upfs)
