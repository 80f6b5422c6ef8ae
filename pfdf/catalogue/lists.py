"""Reads lists: files that hold one application each, with a name, an address or another program's rule on each line.

The package `list_formats` reads what one file states. This module joins the files: a list takes rules from another
with `include:other`, and gives a rule to another with `&other`, which is called an affiliation.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from pfdf.catalogue.builder import CatalogueBuilder
from pfdf.catalogue.list_formats.choice import PLAIN, ListFormat, choose_format
from pfdf.catalogue.list_formats.list_file import Inclusion, ListFile, ListRule, Statement
from pfdf.catalogue.place import Place
from pfdf.catalogue.text import DecodedText, without_base64

_LIST_SUFFIXES = (".txt", ".list", ".lst", ".cidr")  # These are no part of the application's id.
_MAX_INCLUDE_DEPTH = 100  # Each level takes a few frames of Python's stack, which has room for a thousand.
_MAX_INCLUDERS_SHOWN = 5

_LIST_NAME = re.compile(r"[^./\\\0][^/\\\0]{0,200}")  # A file name that is not hidden and leads to no other folder


class _ParsedList(NamedTuple):
    """What one file states, before any other file is looked at."""

    statements: list[Statement]
    left_out_summary: str
    has_faults: bool


class _ListName(NamedTuple):
    """A list as an affiliation names it: in lower case, and within one folder."""

    folder: Path
    name: str

    @classmethod
    def of_file(cls, path: Path) -> "_ListName":
        return cls(path.parent, _name_of(path).lower())


class ListReader:
    """Reads lists into the builder. A file is parsed once, however many others include it.

    `read_text` returns a file's text, or None once it has reported why it cannot. `requested_format` is for the
    lists whose format nobody states. Call `finish` after the last file, since any file may give rules to any other.
    """

    def __init__(
        self,
        builder: CatalogueBuilder,
        read_text: Callable[[Path], DecodedText | None],
        requested_format: ListFormat | None,
    ) -> None:
        self.formats_by_file: dict[str, ListFormat] = {}
        """The format of each list that was not read as a plain one."""
        self._builder = builder
        self._places_by_guess: defaultdict[str, list[Place]] = defaultdict(list)
        self._read_text = read_text
        self._requested_format = requested_format
        self._application_ids_by_path: dict[Path, str] = {}
        self._parsed_by_path: dict[Path, _ParsedList] = {}
        self._rules_by_path: dict[Path, list[ListRule]] = {}  # With the rules that come from other files
        self._affiliated_rules: defaultdict[_ListName, list[ListRule]] = defaultdict(list)
        self._used_affiliations: set[_ListName] = set()
        self._include_chain: list[Path] = []  # The lists that are being joined, each included by the one before it

    def add_application(self, path: Path, name: str | None = None) -> None:
        """Add a list as an application, which is named after the file unless `name` is given."""
        file_place = Place(str(path))
        application_id = self._builder.clean_text(file_place, name or _name_of(path))
        self._builder.ensure_application(file_place, application_id)
        self._application_ids_by_path[path] = application_id
        for statement in self._parsed_file(path).statements:
            if isinstance(statement, ListRule):
                for list_name in statement.affiliations:
                    self._affiliated_rules[_ListName(path.parent, list_name)].append(statement)

    def finish(self) -> None:
        """Give each application its rules."""
        self._rules_by_path.clear()  # A source may have included a list before all its affiliations were known.
        for path, application_id in self._application_ids_by_path.items():
            self._add_filters(path, application_id)
        for target, rules in self._affiliated_rules.items():
            if target not in self._used_affiliations:
                note = f"&{target.name} has no effect, since no list of that name is read from this folder"
                self._builder.add_note(rules[0].place, note)

    def guesses(self) -> list[str]:
        """Say which meanings were only guessed. Each is said once, however many lists it holds for."""
        sentences = []
        for guess, (first_place, *others) in self._places_by_guess.items():
            places = f"{first_place} and {len(others):,} more" if others else str(first_place)
            sentences.append(f"{places}: {guess}")
        return sentences

    def rules_of_source(
        self, text: str, file_place: Place, path: Path | None, list_format: ListFormat | None
    ) -> list[ListRule]:
        """Return the rules of a list that is no application. `path` is None for one from a URL.

        Faulty lines and left-out lines are reported to the builder, but the rules are not added to it.
        """
        return self._with_included_rules(self._parse(text, file_place, list_format).statements, path)

    def _add_filters(self, path: Path, application_id: str) -> None:
        file_place = Place(str(path))
        faults_before = len(self._builder.faults)
        rules = self._rules_of_file(path)
        if self._builder.places[(application_id,)].file != file_place.file:
            return  # Another file has the same application, which has been reported.
        for rule in rules:
            # A rule from another file is placed in this one, since an application may be in only one.
            is_own = rule.place.file == file_place.file
            place = file_place.at_line(rule.place.line) if is_own else file_place
            self._builder.add_filter(place, application_id, None, rule.filter.member, rule.filter.entry)

        parsed = self._parsed_file(path)
        has_faults = parsed.has_faults or len(self._builder.faults) > faults_before
        if parsed.left_out_summary and not rules and not has_faults:
            self._builder.add_fault(file_place, f"it has no entry that a PFD can express: {parsed.left_out_summary}")

    def _parsed_file(self, path: Path) -> _ParsedList:
        if path not in self._parsed_by_path:
            text = self._read_text(path) or DecodedText("")
            file_place = Place(str(path), encoding_is_guessed=text.encoding_is_guessed)
            self._parsed_by_path[path] = self._parse(text.content, file_place)
        return self._parsed_by_path[path]

    def _parse(self, text: str, file_place: Place, stated_format: ListFormat | None = None) -> _ParsedList:
        faults_before = len(self._builder.faults)
        try:
            file = ListFile(self._builder, file_place, without_base64(text))
        except ValueError as error:
            self._builder.add_fault(file_place, str(error))
            return _ParsedList([], "", has_faults=True)
        list_format, guesses = choose_format(file, of_source=stated_format, of_run=self._requested_format)
        for guess, place in guesses.items():
            self._places_by_guess[guess].append(place)
        if list_format is not PLAIN:
            self.formats_by_file[file_place.file] = list_format
        list_format.read(file)
        file.report(is_published=list_format.is_published)
        return _ParsedList(file.statements, file.left_out_summary, has_faults=len(self._builder.faults) > faults_before)

    def _rules_of_file(self, path: Path) -> list[ListRule]:
        """Return a list's own rules, those that it includes, and those that other lists give it."""
        if path not in self._rules_by_path:
            self._include_chain.append(path)
            rules = self._with_included_rules(self._parsed_file(path).statements, path)
            self._include_chain.pop()
            self._rules_by_path[path] = rules + self._rules_given_to(_ListName.of_file(path))
        return self._rules_by_path[path]

    def _rules_given_to(self, target: _ListName) -> list[ListRule]:
        self._used_affiliations.add(target)
        return self._affiliated_rules.get(target, [])

    def _with_included_rules(self, statements: list[Statement], path: Path | None) -> list[ListRule]:
        rules = []
        for statement in statements:
            if isinstance(statement, ListRule):
                rules.append(statement)
                continue
            try:
                rules += self._included_rules(path, statement)
            except ValueError as error:
                self._builder.add_fault(statement.place, str(error))
        # A list may be included along several ways. If its rules were kept each time, they would multiply.
        return list(dict.fromkeys(rules))

    def _included_rules(self, including_path: Path | None, inclusion: Inclusion) -> list[ListRule]:
        """Return the rules that an `include:` takes from a list in the same folder. Raises ValueError."""
        name = inclusion.list_name
        if including_path is None:
            raise ValueError("a list that comes from a URL cannot include another")
        if not _LIST_NAME.fullmatch(name):
            raise ValueError(f"{name[:80]!r} is not the name of a list in this folder")
        if included_path := self._find_included(including_path, name):
            rules = self._rules_of_file(included_path)
        else:  # A list needs no file if others give it rules.
            rules = self._rules_given_to(_ListName(including_path.parent, name.lower()))
            if not rules:
                raise ValueError(f"there is no list named {name!r} in this folder")
        return [rule for rule in rules if inclusion.takes(rule)]

    def _find_included(self, including_path: Path, name: str) -> Path | None:
        for stem in (name, name.lower()):
            for suffix in ("", *_LIST_SUFFIXES):
                candidate = including_path.with_name(stem + suffix)
                self._refuse_include_loop(candidate)
                if candidate.is_file():
                    return candidate
        return None

    def _refuse_include_loop(self, included_path: Path) -> None:
        """Raise ValueError if this list is being joined already. A chain that is too deep is taken for a loop too."""
        if included_path in self._include_chain or len(self._include_chain) > _MAX_INCLUDE_DEPTH:
            end_of_chain = [*self._include_chain[-_MAX_INCLUDERS_SHOWN:], included_path]
            names = " > ".join(path.name for path in end_of_chain)
            raise ValueError(f"the lists include each other: {names}")


def _name_of(path: Path) -> str:
    return path.stem if path.suffix.lower() in _LIST_SUFFIXES else path.name
