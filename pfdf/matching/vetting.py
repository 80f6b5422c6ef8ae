"""Decides whether an AF may provision some PFDs, by the limits that the operator has set.

A finding is a fault that `pfdf check` would report, such as an invalid or overly broad rule.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

from pfdf.matching.confinement import Confines, OutsideEntry
from pfdf.matching.findings import UPFS, Finding
from pfdf.matching.pfds import Pfds
from pfdf.matching.regex_engine import BudgetUsedUp, analysis_budget
from pfdf.matching.rule_findings import rule_findings

REFUSABLE = ("broad", "invalid", "unanchored", *(f"upf:{upf}" for upf in UPFS))
"""What `PFDF_REFUSE` may name: a kind of finding, or `upf:<product>` for flow descriptions that this UPF rejects."""

DEFAULT_CHECK_SECONDS = 5.0
"""The default of PFDF_CLAIM_CHECK_TIME. It suffices for some thousands of ordinary expressions."""

# A reason goes into an answer and into the log, so it quotes only the start of what the AF has sent.
_MAX_QUOTED_ID_CHARACTERS = 40
_MAX_QUOTED_ENTRY_CHARACTERS = 100
_MAX_ADVICE_CHARACTERS = 300  # This leaves room for the longest mended entry, but not for a huge token.
_MAX_LISTED_CHARACTERS = 120  # For an AF's domains, and again for its networks. Many reasons share one header.


class Vetting:
    """Refuses PFDs that claim what is not their AF's own, or that have a finding of a kind that the operator refuses.

    `confines` has the domains and networks of each AF that is limited to some. `refused` has values of REFUSABLE.
    `check_seconds` is the processor time after which no more patterns of such an AF's request are checked.
    """

    def __init__(
        self, confines: Mapping[str, Confines], refused: Collection[str], check_seconds: float = DEFAULT_CHECK_SECONDS
    ) -> None:
        self._confines = confines
        self._refused = frozenset(refused)
        self._check_seconds = check_seconds

    def budget(self, af_ids: Collection[str]) -> AbstractContextManager[None]:
        """The context in which to check all applications of one request. Only a confined AF has a limit."""
        if self._confines.keys().isdisjoint(af_ids):
            return nullcontext()
        return analysis_budget(self._check_seconds)

    def reason_to_refuse(self, af_ids: Collection[str], pfds: Pfds) -> str | None:
        """Return why an application's PFDs are refused, or None.

        `af_ids` are the AF that owns the application, and the token's subject if that acts for it. The limits of both
        apply.
        """
        try:
            return self._why_outside(af_ids, pfds) or self._why_faulty(pfds)
        except BudgetUsedUp:
            return (
                f"not checked: this request's patterns take more than the {self._check_seconds:g} s allowed "
                "(PFDF_CLAIM_CHECK_TIME); send fewer regular expressions and URLs in one request, or simpler ones"
            )

    def _why_outside(self, af_ids: Collection[str], pfds: Pfds) -> str | None:
        for af_id in af_ids:
            confines = self._confines.get(af_id)
            if confines is None:
                continue
            for pfd_id, pfd in pfds.items():
                if outside := confines.find_outside(pfd):
                    return _reason(pfd_id, outside.entry, _outside_message(confines, outside))
        return None

    def _why_faulty(self, pfds: Pfds) -> str | None:
        if not self._refused:
            return None
        for finding in rule_findings(application_id="", pfds=pfds):  # The reason does not name the application.
            if self._is_refused(finding):
                return _reason(finding.pfd, finding.entry, finding.message)
        return None

    def _is_refused(self, finding: Finding) -> bool:
        return finding.kind in self._refused or any(f"upf:{upf}" in self._refused for upf in finding.upfs)


def _outside_message(confines: Confines, outside: OutsideEntry) -> str:
    """Say that an entry is not the AF's own, what to change if that is plain, and what the AF may claim."""
    message = "cannot be shown to stay within the AF's domains and networks"
    if advice := confines.advice(outside):
        message += f": {advice[:_MAX_ADVICE_CHARACTERS]}"
    return f"{message} (allowed domains: {_short_list(confines.domains)}; networks: {_short_list(confines.networks)})"


def _short_list(names: Sequence[str]) -> str:
    """Return the first name and as many more as fit, such as `a.example, b.example and 7 more`."""
    if not names:
        return "none"
    text = names[0]
    for listed_count, name in enumerate(names[1:], start=1):
        if len(text) + len(name) > _MAX_LISTED_CHARACTERS:
            return f"{text} and {len(names) - listed_count} more"
        text += f", {name}"
    return text


def _reason(pfd_id: str, entry: str, message: str) -> str:
    return f"PFD {pfd_id[:_MAX_QUOTED_ID_CHARACTERS]}: {entry[:_MAX_QUOTED_ENTRY_CHARACTERS]} {message}"
