"""The outcome of each operation and notification, as a table with a verdict."""

import textwrap
from dataclasses import dataclass, field

from tests.checker.files import MAIN_FILES, Exchange, OfficialFiles

_LINE_WIDTH = 100


@dataclass
class Outcome:
    """What became of one operation or notification. It passes only if it was exercised, and without a fault."""

    message_count: int = 0
    statuses: set[int] = field(default_factory=set)
    faults: list[str] = field(default_factory=list)
    lacks_step: bool = False
    """Whether the scenario is known to have no step for it."""

    @property
    def result(self) -> str:
        if self.faults:
            return "FAIL"
        return "pass" if self.message_count else "NOT RUN"

    @property
    def evidence(self) -> str:
        if self.lacks_step and not self.faults:
            return "tests/checker/scenario.py has no step for this"
        if self.statuses:
            return "answered " + ", ".join(str(status) for status in sorted(self.statuses))
        return f"{self.message_count} received" if self.message_count else ""


class ConformanceReport:
    """An outcome for all that the files define, the faults that belong to no one row, and what pfdf may ignore."""

    def __init__(self, files: OfficialFiles) -> None:
        self._files = files
        self.outcomes: dict[Exchange, Outcome] = {}
        for api in MAIN_FILES:
            for exchange in files.exchanges(api):
                self.outcomes[exchange] = Outcome()
        self.general_faults: list[str] = []
        self.unused_options: list[str] = []

    @property
    def conforms(self) -> bool:
        return not self.general_faults and all(outcome.result == "pass" for outcome in self.outcomes.values())

    def text(self) -> str:
        lines = []
        for api in MAIN_FILES:
            lines += [self._files.title(api), *self._rows(api), ""]
        if self.unused_options:
            note = "Optional members that pfdf does not use: " + ", ".join(self.unused_options)
            lines += [textwrap.fill(note, _LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False), ""]
        lines += [f"FAIL  {fault}" for fault in self.general_faults]
        lines.append(self._verdict())
        return "\n".join(lines)

    def _rows(self, api: str) -> list[str]:
        name_width = max(len(exchange.name) for exchange in self.outcomes)
        lines = []
        for exchange, outcome in self.outcomes.items():
            if exchange.api == api:
                lines.append(f"  {outcome.result:7}  {exchange.name:{name_width}}  {outcome.evidence}".rstrip())
                lines += [f"             {fault}" for fault in dict.fromkeys(outcome.faults)]
        return lines

    def _verdict(self) -> str:
        passed_count = sum(outcome.result == "pass" for outcome in self.outcomes.values())
        if self.conforms:
            verdict = "pfdf conforms"
        elif self.general_faults or any(outcome.faults for outcome in self.outcomes.values()):
            verdict = "pfdf does NOT conform"
        else:
            verdict = "the check is incomplete"
        return f"Verdict: {verdict}. {passed_count} of {len(self.outcomes)} operations and notifications pass."
