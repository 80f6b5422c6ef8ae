"""A list that is being read: its lines, what they state, and the faults and notes about them."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from pfdf.catalogue.builder import CatalogueBuilder
from pfdf.catalogue.headings import heading_line_numbers
from pfdf.catalogue.list_formats.unreadable import advice_for_line
from pfdf.catalogue.members import Filter
from pfdf.catalogue.place import Place

_MAX_LEFT_OUT_KINDS_SHOWN = 6
_MAX_UNUSABLE_LINES_SHOWN = 10  # A published list may have thousands, which would bury the plan.

_COMMENT_LINE = re.compile(r"[#!;]|//|\[adblock|\[autoproxy", re.IGNORECASE)
_COSMETIC_RULE = re.compile(r"[^\s#]*(#[@$?%]*#|\$@?\$|#[\w*]+\()")  # `example.com##.banner` and its kin

USUAL_COMMENT = re.compile(r"#|\s//|\s;")
"""What starts a comment after a rule, in most formats."""
COMMENT_AFTER_SPACE = re.compile(r"\s#")
"""What starts one in formats whose rules may have the other signs in them."""


class NotExpressible(Exception):
    """A rule is sound, but no PFD can express it. The text names the kind of rule, for a note that counts them."""


class ListRule(NamedTuple):
    """A filter that a list states."""

    place: Place
    filter: Filter
    attributes: frozenset[str] = frozenset()
    """The words with `@` after the rule, without that sign. An `include:` can pick rules by them."""
    affiliations: frozenset[str] = frozenset()
    """The words with `&` after the rule, without that sign. They name other lists that get the rule too."""


class Inclusion(NamedTuple):
    """A line such as `include:other @ads @-cn`, which takes rules from another list."""

    place: Place
    list_name: str
    required_attributes: frozenset[str]
    forbidden_attributes: frozenset[str]

    def takes(self, rule: ListRule) -> bool:
        return self.required_attributes <= rule.attributes and self.forbidden_attributes.isdisjoint(rule.attributes)


Statement = ListRule | Inclusion
LineReader = Callable[[Place, str], Sequence[Statement]]
"""Reads one line, which has no comment and is not empty. Raises NotExpressible or ValueError."""


def rules_at(place: Place, filters: list[Filter]) -> list[ListRule]:
    return [ListRule(place, line_filter) for line_filter in filters]


def is_cosmetic_rule(line: str) -> bool:
    """Tell whether a line is an Adblock rule that hides part of a page, and so blocks no traffic."""
    return bool(_COSMETIC_RULE.match(line))


class ListFile:
    """The text of one list, and what a format's reader has found in it. Call `report` when the reader is done."""

    def __init__(self, builder: CatalogueBuilder, place: Place, text: str) -> None:
        self.builder = builder
        self.place = place
        self.text = text
        self.statements: list[Statement] = []
        self.unit = "line"
        """What the note on left-out rules counts."""
        self._read_line_count = 0
        self._reasons_by_faulty_line: list[tuple[int, str]] = []
        self._kinds_left_out: list[tuple[int, str]] = []

    @cached_property
    def lines(self) -> dict[int, str]:
        """The lines that are neither empty nor comments, by number. A spreadsheet saves an empty row as commas."""
        lines = {}
        for number, raw_line in enumerate(self.text.split("\n"), 1):
            line = raw_line.strip()
            if line.strip(",") and not _COMMENT_LINE.match(line):
                lines[number] = line
        return lines

    @cached_property
    def headings(self) -> set[int]:
        """The numbers of the lines that are headings."""
        return heading_line_numbers(self.lines)

    @property
    def left_out_summary(self) -> str:
        """The commonest kinds of rule that were left out, such as `exception (2), heading (1)`."""
        counts = Counter(kind for _, kind in self._kinds_left_out)
        return ", ".join(f"{kind} ({count:,})" for kind, count in counts.most_common(_MAX_LEFT_OUT_KINDS_SHOWN))

    def rule_lines(self, comment_start: re.Pattern[str] = USUAL_COMMENT) -> Iterator[tuple[Place, str]]:
        """Yield each line without its comment. Headings and rules that hide part of a page are left out."""
        for number, line in self.lines.items():
            place = self.place.at_line(number)
            if number in self.headings:
                self.leave_out(place, "heading")
            elif is_cosmetic_rule(line):  # This comes first, as its `#` would be taken for the start of a comment.
                self.leave_out(place, "rule that hides part of a page")
            elif rule := self.builder.clean_text(place, comment_start.split(line, maxsplit=1)[0]):
                yield place, rule

    def read_lines(self, read_line: LineReader, comment_start: re.Pattern[str] = USUAL_COMMENT) -> None:
        """Read a list in which no line depends on another."""
        for place, line in self.rule_lines(comment_start):
            self.read_line(read_line, place, line)

    def read_line(self, read_line: LineReader, place: Place, line: str) -> None:
        """Keep what a line states, or else why it is left out or faulty."""
        try:
            self.statements += read_line(place, line)
            self._read_line_count += 1
        except NotExpressible as kind:
            self.leave_out(place, str(kind))
        except ValueError as error:
            self.add_fault(place, str(error))

    def leave_out(self, place: Place, kind: str) -> None:
        self._kinds_left_out.append((place.line, kind))

    def add_fault(self, place: Place, reason: str) -> None:
        self._reasons_by_faulty_line.append((place.line, reason))

    def report(self, *, is_published: bool) -> None:
        """Hand the faults to the builder, and one note that counts all that a PFD cannot express.

        The operator cannot mend a published list, so its faulty lines only get notes, if the rest of it is sound.
        """
        if is_published and self._is_mostly_sound():
            self._note_faulty_lines()
        else:
            self._report_faults()
        if self._kinds_left_out:
            first_number = min(number for number, _ in self._kinds_left_out)
            total = len(self._kinds_left_out)
            noun = self.unit if total == 1 else f"{self.unit}s"
            note = f"left out {total:,} {noun} that a PFD cannot express: {self.left_out_summary}"
            self.builder.add_note(self.place.at_line(first_number), note)

    def _is_mostly_sound(self) -> bool:
        """Tell whether there is a usable rule, and at least half of the lines were understood."""
        understood_count = self._read_line_count + len(self._kinds_left_out)
        return bool(self.statements) and understood_count >= len(self._reasons_by_faulty_line)

    def _note_faulty_lines(self) -> None:
        for number, reason in self._reasons_by_faulty_line[:_MAX_UNUSABLE_LINES_SHOWN]:
            self.builder.add_note(self.place.at_line(number), f"left out a {self.unit} that cannot be used: {reason}")
        if others := self._reasons_by_faulty_line[_MAX_UNUSABLE_LINES_SHOWN:]:
            first_number, _ = others[0]
            note = f"left out {len(others):,} more that cannot be used, from here on"
            self.builder.add_note(self.place.at_line(first_number), note)

    def _report_faults(self) -> None:
        """Report each faulty line, unless one shows that the file is in an unreadable format. Then say only that."""
        for number, _ in self._reasons_by_faulty_line:
            if advice := advice_for_line(self.lines.get(number, "")):
                self.builder.add_fault(self.place.at_line(number), advice)
                return
        for number, reason in self._reasons_by_faulty_line:
            self.builder.add_fault(self.place.at_line(number), reason)
