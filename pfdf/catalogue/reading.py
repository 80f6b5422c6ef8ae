"""Reads a file, or a folder of files, into a catalogue. It picks the reader for each file by its name and content.

A catalogue is a set of applications with their PFDs. A list is a file that holds one application, with a rule on each
line. A source is a provider's file or URL from which an application takes entries, by naming it under the key `from`.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

from pfdf.catalogue.builder import CatalogueBuilder
from pfdf.catalogue.documents import read_document
from pfdf.catalogue.list_formats import geofeed
from pfdf.catalogue.list_formats.choice import GEOFEED, ListFormat, structured_format
from pfdf.catalogue.list_formats.unreadable import advice_for_binary, advice_for_failed_download
from pfdf.catalogue.lists import ListReader
from pfdf.catalogue.place import Place
from pfdf.catalogue.sources import SourceReader
from pfdf.catalogue.tables import find_delimiter, read_csv
from pfdf.catalogue.text import DecodedText, Undecodable, decode
from pfdf.errors import FaultyFiles

MAX_FILE_BYTES = 256_000_000  # A file is read into memory whole.

_DOCUMENT_SUFFIXES = (".yaml", ".yml", ".json")
_TABLE_SUFFIXES = (".csv", ".tsv")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_UNREADABLE_WORKBOOK_SUFFIXES = (".xls", ".ods", ".numbers", ".xlsb")

# Hidden files, Office's lock files, editors' backups, documentation, and what Windows and macOS leave in folders
_SKIPPED_NAME = re.compile(r"\..*|~\$.*|.*~|.*\.(md|bak)|(README|LICENSE)(\..*)?|Thumbs\.db|desktop\.ini|__MACOSX")
_FROM_KEY = re.compile(rb"from[\"']? *:")
_LINE_THAT_IS_NO_COMMENT = re.compile(r"(?m)^\s*[^#\s].*")


@dataclass
class FileCatalogue(CatalogueBuilder):
    """A catalogue that has been read from files."""

    list_formats: dict[str, ListFormat] = field(default_factory=dict)
    """The format of each list that was not read as a plain one, by its path or URL."""
    guesses: list[str] = field(default_factory=list)
    """What the lists were taken to mean where their formats are guessed, for the user to check."""


def read_catalogue(path: Path, code_page: str | None = None, list_format: ListFormat | None = None) -> FileCatalogue:
    """Read a file, or a folder with its subfolders.

    `code_page` is the encoding of files that are not Unicode. `list_format` replaces the guess of each list's format.
    Raises FaultyFiles with everything that is wrong in any of them.
    """
    try:
        files = _files_in(path) if path.is_dir() else [path]
    except OSError as error:
        raise FaultyFiles([f"{error.filename}: {error.strerror}"]) from error
    if not files:
        raise FaultyFiles([f"{path}: the folder has no files"])

    builder = FileCatalogue()
    reader = _CatalogueFileReader(builder, code_page, list_format)
    # Files that name sources come first. A source may lie in the same folder, and would be read as an application of
    # its own if no earlier file had named it.
    for file in sorted(files, key=_may_name_sources, reverse=True):
        reader.read(file)
    reader.finish()
    builder.finish()
    if builder.faults:
        distinct_faults = list(dict.fromkeys(builder.faults))
        raise FaultyFiles(distinct_faults)
    return builder


class _CatalogueFileReader:
    """Hands each file of a catalogue to the reader for its format."""

    def __init__(self, builder: FileCatalogue, code_page: str | None, list_format: ListFormat | None) -> None:
        self._builder = builder
        self._code_page = code_page
        self._list_format = list_format
        self._lists = ListReader(builder, self._read_text, list_format)
        self._sources = SourceReader(builder, self._lists, code_page)

    def read(self, path: Path) -> None:
        """Add a file's applications to the builder, unless an earlier file has named it as a source."""
        if self._sources.is_source(path):
            return
        suffix = path.suffix.lower()
        if not path.name.isprintable():
            self._builder.add_fault(Place(ascii(str(path))), "the file's name is not printable UTF-8")
        elif suffix in _UNREADABLE_WORKBOOK_SUFFIXES:
            self._builder.add_fault(Place(str(path)), "save this workbook as .xlsx or as CSV")
        elif suffix in _WORKBOOK_SUFFIXES:
            self._read_workbook(path)
        elif suffix in (*_DOCUMENT_SUFFIXES, *_TABLE_SUFFIXES, ".txt"):
            self._read_by_content(path, suffix)
        else:
            self._lists.add_application(path)

    def finish(self) -> None:
        """Add what had to wait for the last file."""
        self._lists.finish()
        self._builder.list_formats = self._lists.formats_by_file
        self._builder.guesses = self._lists.guesses()

    def _read_workbook(self, path: Path) -> None:
        from pfdf.catalogue.workbooks import read_workbook  # It needs openpyxl, which is slow to import.

        raw = self._read_bytes(path)
        if raw is not None:
            read_workbook(self._builder, Place(str(path)), raw)

    def _read_by_content(self, path: Path, suffix: str) -> None:
        """Read a text file whose suffix does not settle its format: lists also come as YAML, JSON and CSV."""
        decoded = self._read_text(path)
        if decoded is None:
            return
        text = decoded.content
        file_place = Place(str(path), encoding_is_guessed=decoded.encoding_is_guessed)
        if not text.strip():
            self._builder.add_fault(file_place, "the file is empty")
        elif structured_format(text) or (suffix == ".csv" and self._is_geofeed(text)):
            self._lists.add_application(path, name=path.stem)
        elif suffix in _DOCUMENT_SUFFIXES:
            read_document(self._builder, file_place, text, self._sources, is_json=suffix == ".json")
        elif suffix in _TABLE_SUFFIXES or find_delimiter(text):  # Excel saves a table as .txt for "Unicode Text".
            read_csv(self._builder, file_place, text)
        else:
            self._lists.add_application(path)

    def _is_geofeed(self, text: str) -> bool:
        """Tell whether a CSV file is a geofeed (RFC 8805), and no table of applications."""
        if self._list_format is GEOFEED:
            return not find_delimiter(text)
        lines = [match.group().strip() for match in _LINE_THAT_IS_NO_COMMENT.finditer(text)]
        starts_like_one = bool(lines) and geofeed.is_own_line(lines[0])
        if starts_like_one or geofeed.is_own_file(lines):
            return True
        return not find_delimiter(text) and geofeed.has_mostly_own_lines(lines)

    def _read_text(self, path: Path) -> DecodedText | None:
        """Return a file's text, or report why that cannot be done and return None."""
        raw = self._read_bytes(path)
        if raw is None:
            return None
        if advice := advice_for_binary(raw):
            self._builder.add_fault(Place(str(path)), advice)
            return None
        try:
            text = decode(raw, self._code_page)
        except Undecodable as error:
            self._builder.add_fault(Place(str(path), error.line), str(error))
            return None
        if "\0" in text.content:
            self._builder.add_fault(Place(str(path)), "this is not a text file")
            return None
        if advice := advice_for_failed_download(text.content):
            self._builder.add_fault(Place(str(path)), advice)
            return None
        return text

    def _read_bytes(self, path: Path) -> bytes | None:
        """Return a file's content, or report why that cannot be done and return None."""
        try:
            raw = _read_within_limit(path)
        except OSError as error:
            self._builder.add_fault(Place(str(path)), error.strerror or "cannot be read")
            return None
        if raw is None:
            self._builder.add_fault(Place(str(path)), f"a file may have {MAX_FILE_BYTES:,} bytes at most")
        return raw


def _read_within_limit(path: Path) -> bytes | None:
    """Return a file's content, or None if it is too large."""
    with path.open("rb") as file:
        expected_bytes = path.stat().st_size or MAX_FILE_BYTES  # A pipe states no size.
        if expected_bytes > MAX_FILE_BYTES:
            return None
        raw = file.read(expected_bytes + 1)  # One more byte shows whether a pipe goes beyond the limit.
    return raw if len(raw) <= MAX_FILE_BYTES else None


def _files_in(folder: Path) -> list[Path]:
    """Return the files of a folder and its subfolders that belong to the catalogue, in the order of their names."""
    files = []
    for child in sorted(folder.iterdir()):
        if _SKIPPED_NAME.fullmatch(child.name):
            continue
        if child.is_dir():
            files += _files_in(child)
        else:
            files.append(child)
    return files


def _may_name_sources(path: Path) -> bool:
    """Tell, without parsing it, whether a file is YAML or JSON and seems to have the key `from`."""
    if path.suffix.lower() not in _DOCUMENT_SUFFIXES:
        return False
    try:
        if not path.is_file() or path.stat().st_size > MAX_FILE_BYTES:
            return False
        raw = path.read_bytes()
    except OSError:
        return False  # The error is reported when the file is read.
    without_zeros = raw.replace(b"\0", b"")  # This makes the key recognisable in UTF-16 and UTF-32 too.
    return bool(_FROM_KEY.search(without_zeros))
