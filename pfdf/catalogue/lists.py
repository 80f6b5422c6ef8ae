"""Reads lists: files that hold one application each, with a name, an address or another program's rule on each line.

This module deals with the whole file: its dialect, its comments, and the lists that it includes. `lines.py` reads the
single rules.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from yaml import MappingNode, Node, ScalarNode, SequenceNode

from pfdf.catalogue.builder import CatalogueBuilder
from pfdf.catalogue.headings import heading_line_numbers
from pfdf.catalogue.lines import (
    ADBLOCK_PATTERN,
    NotExpressible,
    clash_payload_filters,
    foreign_filters,
    is_clearly_plain_rule,
    is_cosmetic_rule,
    plain_filters,
    starts_like_url_piece,
)
from pfdf.catalogue.members import Filter
from pfdf.catalogue.place import Place
from pfdf.catalogue.text import DecodedText
from pfdf.catalogue.trees import line_of, read_trees

_LIST_SUFFIXES = (".txt", ".list", ".lst", ".cidr")  # These are no part of the application's id.
_MAX_INCLUDE_DEPTH = 100  # Each level takes a few frames of Python's stack, which has room for a thousand.
_MAX_INCLUDERS_SHOWN = 5
_MAX_LEFT_OUT_KINDS_SHOWN = 6

_CLASH_PAYLOAD = re.compile(r"(?m)^payload:\s*+(?:#.*+\s*+)*+[-\[]")  # `payload:`, perhaps comments, and a YAML list
_SIGN_OF_CLASH = re.compile(r"(?m)^\+\.")  # No other program writes `+.example.com`.
_SIGN_OF_ADBLOCK = re.compile(r"(?mi)^(\[adblock|\|\||@@|! ?title:)")
_COMMENT_LINE = re.compile(r"[#!;]|//|\[adblock", re.IGNORECASE)
_TRAILING_COMMENT = re.compile(r"#|\s//|\s;")
_TRAILING_COMMENT_IN_ADBLOCK = re.compile(r"\s#")  # There, the other signs may be part of a rule.
_LIST_NAME = re.compile(r"[^./\\\0][^/\\\0]{0,200}")  # A file name that is not hidden and leads to no other folder


class ListRule(NamedTuple):
    """A filter that a list states, or takes from a list that it includes."""

    place: Place
    filter: Filter
    attributes: frozenset[str] = frozenset()
    """The words with `@` after the rule, without that sign. An `include:` can pick rules by them."""


def is_clash_payload(text: str) -> bool:
    """Tell whether this is a Clash rule provider: a YAML file that lists its rules under `payload`."""
    return bool(_CLASH_PAYLOAD.search(text))


class ListReader:
    """Reads lists into the builder. A file is parsed once, however many others include it.

    `read_text` returns a file's text, or None once it has reported why it cannot.
    """

    def __init__(self, builder: CatalogueBuilder, read_text: Callable[[Path], DecodedText | None]) -> None:
        self._builder = builder
        self._read_text = read_text
        self._rules_by_path: dict[Path, list[ListRule]] = {}
        self._include_chain: list[Path] = []  # The lists that are being parsed, each included by the one before it
        self._left_out_by_file: dict[str, str] = {}  # The kinds of line that were left out, as the note has them

    def add_application(self, path: Path, name: str | None = None) -> None:
        """Add a list as an application, which is named after the file unless `name` is given."""
        file_place = Place(str(path))
        faults_before = len(self._builder.faults)
        if not name:
            name = path.stem if path.suffix.lower() in _LIST_SUFFIXES else path.name
        application_id = self._builder.clean_text(file_place, name)
        self._builder.ensure_application(file_place, application_id)

        rules = self._rules_of_file(path)
        for rule in rules:
            # An included rule is placed in this file too, since an application may be in only one.
            is_included = rule.place.file != file_place.file
            place = file_place if is_included else file_place.at_line(rule.place.line)
            self._builder.add_filter(place, application_id, None, rule.filter.member, rule.filter.entry)

        left_out = self._left_out_by_file.get(file_place.file)
        if left_out and not rules and len(self._builder.faults) == faults_before:
            self._builder.add_fault(file_place, f"it has no entry that a PFD can express: {left_out}")

    def parse(self, text: str, file_place: Place, path: Path | None) -> list[ListRule]:
        """Return the rules in a list's text. `path` is None for a list from a URL, which can include no other.

        Faulty lines and left-out lines are reported to the builder, but the rules are not added to it.
        """
        if is_clash_payload(text):
            return self._parse_lines(file_place, self._payload_items(file_place, text), _parse_clash_item)
        lines = _lines_by_number(text)
        if _SIGN_OF_CLASH.search(text):
            items = [(number, _without_yaml_comment(line)) for number, line in lines.items()]
            return self._parse_lines(file_place, items, _parse_clash_item)
        is_adblock = bool(_SIGN_OF_ADBLOCK.search(text))
        headings = set() if is_adblock else heading_line_numbers(lines)
        parse_line = partial(self._parse_line, path=path, is_adblock=is_adblock, headings=headings)
        return self._parse_lines(file_place, lines.items(), parse_line)

    def _rules_of_file(self, path: Path) -> list[ListRule]:
        if path not in self._rules_by_path:
            self._include_chain.append(path)
            text = self._read_text(path) or DecodedText("")
            file_place = Place(str(path), encoding_is_guessed=text.encoding_is_guessed)
            self._rules_by_path[path] = self.parse(text.content, file_place, path)
            self._include_chain.pop()
        return self._rules_by_path[path]

    def _payload_items(self, file_place: Place, text: str) -> list[tuple[int, str]]:
        """Return the items of a Clash rule provider, each as (line number, text). All else in it is a fault."""
        items = []
        for key, value in self._top_level_pairs(file_place, text):
            is_payload = key.value == "payload"
            nodes = value.value if is_payload and isinstance(value, SequenceNode) else [value]
            for node in nodes:
                place = file_place.at_line(line_of(node))
                is_rule = is_payload and isinstance(node, ScalarNode)
                item = self._builder.clean_text(place, node.value) if is_rule else ""
                if item:
                    items.append((place.line, item))
                else:
                    self._builder.add_fault(place, "expected only `payload`, with a rule in each item")
        return items

    def _top_level_pairs(self, file_place: Place, text: str) -> list[tuple[Node, Node]]:
        """Return the keys and values at the top of each YAML document in the text."""
        pairs = []
        roots = read_trees(self._builder, file_place, text, is_json=False) or []
        for root in roots:
            if isinstance(root, MappingNode):
                pairs.extend(root.value)
        return pairs

    def _parse_lines(
        self,
        file_place: Place,
        numbered_lines: Iterable[tuple[int, str]],
        parse_line: Callable[[Place, str], list[ListRule]],
    ) -> list[ListRule]:
        """Return the rules of all lines. Each faulty line is reported, and one note counts those that are left out."""
        rules: list[ListRule] = []
        left_out_counts: Counter[str] = Counter()
        first_left_out: Place | None = None
        for number, line in numbered_lines:
            place = file_place.at_line(number)
            try:
                rules += parse_line(place, line)
            except NotExpressible as kind:
                left_out_counts[str(kind)] += 1
                if first_left_out is None:
                    first_left_out = place
            except ValueError as error:
                self._builder.add_fault(place, str(error))
        if first_left_out is not None:
            self._note_left_out(first_left_out, left_out_counts)
        # A list may be included along several ways. If its rules were kept each time, they would multiply.
        return list(dict.fromkeys(rules))

    def _note_left_out(self, first_place: Place, counts_by_kind: Counter[str]) -> None:
        most_common = counts_by_kind.most_common(_MAX_LEFT_OUT_KINDS_SHOWN)
        kinds = ", ".join(f"{kind} ({count:,})" for kind, count in most_common)
        self._left_out_by_file[first_place.file] = kinds
        total = counts_by_kind.total()
        noun = "line" if total == 1 else "lines"
        self._builder.add_note(first_place, f"left out {total:,} {noun} that a PFD cannot express: {kinds}")

    def _parse_line(
        self, place: Place, line: str, *, path: Path | None, is_adblock: bool, headings: set[int]
    ) -> list[ListRule]:
        """Return the rules of one line, in whichever dialect it is. Raises NotExpressible or ValueError."""
        if place.line in headings:
            raise NotExpressible("heading")
        if is_cosmetic_rule(line):  # This comes first, as its `#` would be taken for the start of a comment.
            raise NotExpressible("rule that hides part of a page")
        comment_start = _TRAILING_COMMENT_IN_ADBLOCK if is_adblock else _TRAILING_COMMENT
        without_comment = comment_start.split(line, maxsplit=1)[0]
        line = self._builder.clean_text(place, without_comment)
        if not line:
            return []
        if is_adblock and starts_like_url_piece(line):
            raise NotExpressible(ADBLOCK_PATTERN)
        filters = foreign_filters(line)
        if filters is not None:
            return [ListRule(place, line_filter) for line_filter in filters]
        if is_adblock and not is_clearly_plain_rule(line):
            raise NotExpressible(ADBLOCK_PATTERN)
        return self._parse_plain_line(place, line, path)

    def _parse_plain_line(self, place: Place, line: str, path: Path | None) -> list[ListRule]:
        """Return the rules of a line in v2fly's dialect, such as `full:example.com @ads` or `include:other @-cn`."""
        rule, attributes = _split_off_attributes(line)
        if rule.lower().startswith("include:"):
            _, _, name = rule.partition(":")
            return self._included_rules(path, name, attributes)
        return [ListRule(place, line_filter, attributes) for line_filter in plain_filters(rule)]

    def _included_rules(self, including_path: Path | None, name: str, conditions: frozenset[str]) -> list[ListRule]:
        """Return another list's rules. A condition `ads` asks for that attribute, and `-ads` for its absence."""
        required = {condition for condition in conditions if not condition.startswith("-")}
        forbidden = {condition.removeprefix("-") for condition in conditions - required}
        rules = self._rules_of_file(self._find_included(including_path, name))
        return [rule for rule in rules if required <= rule.attributes and forbidden.isdisjoint(rule.attributes)]

    def _find_included(self, including_path: Path | None, name: str) -> Path:
        """Return the file that `include:name` means, in the including list's folder. Raises ValueError."""
        if including_path is None:
            raise ValueError("a list that comes from a URL cannot include another")
        if not _LIST_NAME.fullmatch(name):
            raise ValueError(f"{name[:80]!r} is not the name of a list in this folder")
        for stem in (name, name.lower()):
            for suffix in ("", *_LIST_SUFFIXES):
                candidate = including_path.with_name(stem + suffix)
                self._refuse_include_loop(candidate)
                if candidate.is_file():
                    return candidate
        raise ValueError(f"there is no list named {name!r} in this folder")

    def _refuse_include_loop(self, included_path: Path) -> None:
        """Raise ValueError if this list is being parsed already. A chain that is too deep is taken for a loop too."""
        if included_path in self._include_chain or len(self._include_chain) > _MAX_INCLUDE_DEPTH:
            end_of_chain = [*self._include_chain[-_MAX_INCLUDERS_SHOWN:], included_path]
            names = " > ".join(path.name for path in end_of_chain)
            raise ValueError(f"the lists include each other: {names}")


def _lines_by_number(text: str) -> dict[int, str]:
    """Return the lines that are neither empty nor comments. A spreadsheet saves an empty row as commas."""
    lines = {}
    for number, raw_line in enumerate(text.split("\n"), 1):
        line = raw_line.strip()
        if line.strip(",") and not _COMMENT_LINE.match(line):
            lines[number] = line
    return lines


def _without_yaml_comment(line: str) -> str:
    item, _, _comment = line.partition(" #")
    return item.rstrip()


def _parse_clash_item(place: Place, item: str) -> list[ListRule]:
    return [ListRule(place, item_filter) for item_filter in clash_payload_filters(item)]


def _split_off_attributes(line: str) -> tuple[str, frozenset[str]]:
    """Return a plain line's rule, and its attributes in lower case and without their `@`. Raises ValueError."""
    rule, *other_words = line.split()
    has_space_after_kind = rule.endswith(":") and rule[:-1].isalpha()  # As in `full: example.com`
    if has_space_after_kind and other_words:
        rule += other_words.pop(0)
    for word in other_words:
        if not word.startswith("@"):
            raise ValueError(f"only @attributes may follow a rule, not {word[:80]!r}")
    return rule, frozenset(word.removeprefix("@").lower() for word in other_words)
