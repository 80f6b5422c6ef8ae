"""Why an AF may not provision an application: it claims what is not its own, or has a refused kind of finding."""

from collections.abc import Collection, Mapping
from typing import Any

from pfdf.matching.confinement import Confines
from pfdf.matching.findings import UPFS, rule_findings

REFUSABLE = ("broad", "invalid", "unanchored", *(f"upf:{name}" for name in UPFS))


class Vetting:
    def __init__(self, confines: Mapping[str, Confines], refused: Collection[str]) -> None:
        self._confines, self._refused = confines, frozenset(refused)

    def objection(self, afs: Collection[str], pfds: Mapping[str, Any]) -> str | None:
        for confines in filter(None, map(self._confines.get, afs)):
            for key, pfd in pfds.items():
                if (entry := confines.stray(pfd)) is not None:
                    return f"PFD {key[:40]}: {entry[:100]} cannot be shown to stay within the AF's domains and networks"
        for finding in rule_findings("", pfds) if self._refused else ():
            if self._refused & {finding.kind, *(f"upf:{name}" for name in finding.upfs)}:
                return f"PFD {finding.pfd[:40]}: {finding.entry[:100]} {finding.message}"
        return None
