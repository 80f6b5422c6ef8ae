"""Finds the faults that an application has by itself, whatever other applications there are.

Each fault is a finding. `pfdf check` reports them, and `vetting.py` refuses an AF's PFDs for those that the operator
has chosen. An entry is unanchored if it also matches the names of other owners, as `*zoom.us` matches `notzoom.us`.
"""

from pfdf.domain.flows import Flow, parse_flow
from pfdf.matching.anchoring import why_unanchored
from pfdf.matching.breadth import is_broad_domain, is_broad_flow, is_broad_url
from pfdf.matching.findings import Finding, Kind
from pfdf.matching.patterns import PLAIN_NAME, Pattern, domain_pattern, url_pattern
from pfdf.matching.pfds import Pfd, Pfds
from pfdf.matching.upf_spellings import REFUSED_SPELLINGS
from pfdf.matching.validity import why_flow_is_invalid, why_pattern_is_invalid


def rule_findings(application_id: str, pfds: Pfds) -> list[Finding]:
    """Report entries that are invalid or unanchored, PFDs that are too broad, and spellings that a UPF refuses."""
    checker = _ApplicationChecker(application_id)
    for pfd_id, pfd in pfds.items():
        checker.check_pfd(pfd_id, pfd)
    return [*checker.findings, *checker.upf_findings.values()]


class _ApplicationChecker:
    """Collects the findings of one application.

    Each entry is parsed once, put through all checks, and dropped. Parsing is the main cost, and keeping thousands of
    parsed entries would keep the garbage collector busy.
    """

    def __init__(self, application_id: str) -> None:
        self._application_id = application_id
        self.findings: list[Finding] = []
        self.upf_findings: dict[str, Finding] = {}
        """By the spelling's description. Each is reported once for the application, at the first rule that has it."""

    def check_pfd(self, pfd_id: str, pfd: Pfd) -> None:
        """Check all entries of a PFD. The PFD is broad only if each of its lists is, since traffic must match all."""
        broad_entries_by_list = []
        if "domainNames" in pfd:
            broad_entries_by_list.append(self._check_domains(pfd_id, pfd["domainNames"]))
        if "urls" in pfd:
            broad_entries_by_list.append(self._check_urls(pfd_id, pfd["urls"]))
        if "flowDescriptions" in pfd:
            broad_entries_by_list.append(self._check_flows(pfd_id, pfd["flowDescriptions"]))
        if broad_entries_by_list and all(broad_entries_by_list):
            first_broad_entry = broad_entries_by_list[0][0]
            self._report("broad", pfd_id, first_broad_entry, "matches nearly everything")

    def _check_domains(self, pfd_id: str, entries: list[str]) -> list[str]:
        """Report the faults of each domain name, and return those that are broad."""
        broad_entries = []
        for entry in entries:
            # Most entries are ordinary host names, which can have no fault. But a single label may be a top-level
            # domain, and what ends with a digit may be an address.
            if "." in entry and not entry[-1].isdecimal() and PLAIN_NAME.fullmatch(entry):
                continue
            pattern = domain_pattern(entry)
            self._check_pattern(pfd_id, entry, pattern, is_url=False)
            if is_broad_domain(pattern):
                broad_entries.append(entry)
        return broad_entries

    def _check_urls(self, pfd_id: str, entries: list[str]) -> list[str]:
        """Report the faults of each URL, and return those that are broad."""
        broad_entries = []
        for entry in entries:
            pattern = url_pattern(entry)
            self._check_pattern(pfd_id, entry, pattern, is_url=True)
            if is_broad_url(entry, pattern):
                broad_entries.append(entry)
        return broad_entries

    def _check_flows(self, pfd_id: str, rules: list[str]) -> list[str]:
        """Report the faults of each flow description, and return those that are broad."""
        broad_rules = []
        for rule in rules:
            flow = parse_flow(rule)
            if message := why_flow_is_invalid(flow):
                self._report("invalid", pfd_id, rule, message)
            self._check_spelling(pfd_id, rule, flow)
            if is_broad_flow(flow):
                broad_rules.append(rule)
        return broad_rules

    def _check_pattern(self, pfd_id: str, entry: str, pattern: Pattern, *, is_url: bool) -> None:
        if message := why_pattern_is_invalid(entry, pattern, is_url=is_url):
            self._report("invalid", pfd_id, entry, message)
        elif message := why_unanchored(entry, pattern, is_url=is_url):
            self._report("unanchored", pfd_id, entry, message)

    def _check_spelling(self, pfd_id: str, rule: str, flow: Flow) -> None:
        for spelling in REFUSED_SPELLINGS:
            if spelling.description not in self.upf_findings and spelling.is_used_in(flow, rule):
                message = f"has {spelling.description}, which is refused by {', '.join(spelling.upfs)}"
                finding = Finding("upf", self._application_id, pfd_id, rule, message, spelling.upfs)
                self.upf_findings[spelling.description] = finding

    def _report(self, kind: Kind, pfd_id: str, entry: str, message: str) -> None:
        self.findings.append(Finding(kind, self._application_id, pfd_id, entry, message))
