"""Reads tables that have a row for each filter. The rows come from a CSV file, or from a workbook's sheet.

For example:

    Application  PFD      Domain             Flow            Port
    video                 video.example.com                  443
    music        streams  music.example.com
    music        streams                     203.0.113.0/24

A filter is one domain name, URL or flow. A row's `scope` is the protocols and ports that its filters are limited to.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from enum import Enum, auto
from itertools import islice, zip_longest
from typing import NamedTuple

from pfdf.catalogue.builder import CatalogueBuilder
from pfdf.catalogue.members import FILTER_MEMBERS, MEMBERS_BY_SPELLING, Filter, is_dn_protocol, member_named
from pfdf.catalogue.place import Place
from pfdf.catalogue.scope import UNLIMITED_SCOPE, PortScope, read_scope

NO_HEADER = "found no header row: it needs the column Application, and Domain, URL or Flow"
NO_APPLICATIONS_ROW = "# no applications"  # It says that a table is meant to be empty, as `applications: {}` does.
NO_ROWS = f"there are no applications below the header; if that is meant, write a row `{NO_APPLICATIONS_ROW}`"
MAX_HEADER_ROW = 50  # A title and remarks may stand above the header, so it is looked for in this many rows.

_MAX_HEADER_OFFSET_CHARACTERS = 100_000  # A large file is not split into lines just to look for its header.
_DELIMITERS = ",;\t|"

# A spreadsheet may take a cell that starts with one of these for a formula. The apostrophe is the escape itself.
_FORMULA_STARTS = tuple("=+-@\t\r\n'")

# What a column holds, if it is no member of an application or a PFD
_IGNORED_COLUMN = "ignored"
_UNTITLED_COLUMN = "untitled"

# Titles such as `Dest port` or `TCP_Ports`, and typing errors. To ignore such a column would make its rules too wide.
_PORT_OR_PROTOCOL_TITLE = re.compile(
    r"\b(d|dst|dest|destination|remote|server|local|src|source|ip|l4|tcp|udp)?"
    r"(ports?|porst|prots?|protos?|protocols?)(no|nr|nums?|numbers?|ranges?|list)?\b"
)
# Spellings with `port` are not suggested, since harmless titles such as `Sport` or `Export` are close to them.
_SUGGESTED_TITLES = [spelling for spelling in MEMBERS_BY_SPELLING if "port" not in spelling]
_MIN_SIMILARITY_OF_MISSPELLING = 0.8  # On difflib's scale from 0 to 1: about one wrong letter in five


class TableRow(NamedTuple):
    """The cells of one row, with the line of the file, or the row of the sheet, on which it starts."""

    line: int
    cells: Sequence[str]


class TableOutcome(Enum):
    """What `read_table` has found. A file with nothing READ must be refused, or `--prune` would remove all it had."""

    READ = auto()
    """There is a row with an application or a fault, or one that says that there are no applications."""
    ONLY_HEADER = auto()
    NO_TABLE = auto()


class _RowOfNamedPfd(NamedTuple):
    """What is remembered of a row that names its PFD, until all rows of that PFD are known."""

    place: Place
    scope: PortScope
    has_flow: bool


class _BadQuotes(Exception):
    """The CSV row that starts on `line` cannot be parsed."""

    def __init__(self, line: int, error: csv.Error) -> None:
        super().__init__(f"the quotation marks are amiss ({error})")
        self.line = line


def read_csv(builder: CatalogueBuilder, file_place: Place, text: str) -> None:
    """Add the applications of a CSV file to the builder, whichever of the usual delimiters it has."""
    delimiter = find_delimiter(text)
    if not delimiter:
        builder.add_fault(file_place.at_line(1), NO_HEADER)
        return
    try:
        outcome = read_table(builder, file_place, _csv_rows(text, delimiter))
    except _BadQuotes as error:
        builder.add_fault(file_place.at_line(error.line), str(error))
        return
    if outcome is TableOutcome.ONLY_HEADER:
        builder.add_fault(file_place, NO_ROWS)
    elif outcome is TableOutcome.NO_TABLE:  # `find_delimiter` saw a header only because it ignores quotation marks.
        reason = "quotation marks make one cell of the header's titles: quote single cells, and not whole lines"
        builder.add_fault(file_place, reason)


def read_table(builder: CatalogueBuilder, file_place: Place, rows: Iterator[TableRow]) -> TableOutcome:
    """Add the applications in the rows below the header to the builder."""
    header = next((row for row in islice(rows, MAX_HEADER_ROW) if is_header(row.cells)), None)
    if header is None:
        return TableOutcome.NO_TABLE
    columns = _read_header(builder, file_place.at_line(header.line), header.cells)
    header_texts = _comparable_texts(header.cells)
    reader = _RowReader(builder, columns)
    for row in rows:
        if _comparable_texts(row.cells) != header_texts:  # Files that were joined repeat their header.
            reader.read(file_place.at_line(row.line), row.cells)
    reader.finish()
    return TableOutcome.READ if reader.has_content else TableOutcome.ONLY_HEADER


def find_delimiter(text: str) -> str | None:
    """Return the delimiter that splits one of the first lines into a header, or None if the text is no table."""
    first_lines = text[:_MAX_HEADER_OFFSET_CHARACTERS].split("\n")[:MAX_HEADER_ROW]
    for line in first_lines:
        for delimiter in _DELIMITERS:
            if delimiter in line and is_header(line.split(delimiter)):
                return delimiter
    return None


def is_header(cells: Sequence[str]) -> bool:
    """Tell whether a row has titles for the application and for at least one kind of filter."""
    members = {member_named(cell) for cell in cells}
    return "externalAppId" in members and not members.isdisjoint(FILTER_MEMBERS)


def escape_formula(cell: str) -> str:
    """Put an apostrophe before a CSV cell that a spreadsheet would run as a formula. Reading takes it off again."""
    return f"'{cell}" if cell.startswith(_FORMULA_STARTS) else cell


def _unescape_formula(cell: str) -> str:
    is_escaped = cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS)
    return cell[1:] if is_escaped else cell


def _csv_rows(text: str, delimiter: str) -> Iterator[TableRow]:
    """Yield the rows of a CSV file. Raises _BadQuotes."""
    # One cell may hold a long list. The limit holds for the whole process, so it is raised and never lowered.
    csv.field_size_limit(max(csv.field_size_limit(), len(text) + 1))
    # The csv module's strict mode would refuse spaces after a closing quotation mark.
    text = re.sub(rf'(?m)"[ \xa0]+(?={re.escape(delimiter)}|$)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    start_line = 1
    try:
        for cells in reader:
            yield TableRow(start_line, [_unescape_formula(cell) for cell in cells])
            start_line = reader.line_num + 1
    except csv.Error as error:
        raise _BadQuotes(start_line, error) from error


def _comparable_texts(cells: Sequence[str]) -> list[str]:
    """Return the cells that are not empty, in lower case and without padding."""
    texts = [cell.strip().lower() for cell in cells]
    return [text for text in texts if text]


def _read_header(builder: CatalogueBuilder, place: Place, titles: Sequence[str]) -> list[str]:
    """Return what each column holds: a member's name, _IGNORED_COLUMN or _UNTITLED_COLUMN."""
    columns = []
    for padded_title in titles:
        title = padded_title.strip()
        member = member_named(title)
        if member == "pfds":
            member = "pfdId"
        if member:
            if member in columns:
                builder.add_fault(place, f"there are two columns for {title!r}")
            columns.append(member)
        elif title:
            _report_unknown_column(builder, place, title)
            columns.append(_IGNORED_COLUMN)
        else:
            columns.append(_UNTITLED_COLUMN)
    return columns


def _report_unknown_column(builder: CatalogueBuilder, place: Place, title: str) -> None:
    """Note that a column is ignored. That is also a fault if the column seems meant to have an effect."""
    similar_titles = get_close_matches(title.lower(), _SUGGESTED_TITLES, n=1, cutoff=_MIN_SIMILARITY_OF_MISSPELLING)
    if _PORT_OR_PROTOCOL_TITLE.search(title.lower().replace("_", " ")):
        builder.add_fault(place, f"the column {title!r} cannot be ignored: name it Port or Protocol, or remove it")
    elif similar_titles:
        builder.add_fault(place, f"the column {title!r} is unknown; is it {similar_titles[0]!r}?")
    builder.add_note(place, f"the column {title!r} is ignored")


class _RowReader:
    """Reads the rows below one header into the builder. `columns` says what each column holds."""

    def __init__(self, builder: CatalogueBuilder, columns: list[str]) -> None:
        self._builder = builder
        self._columns = columns
        self._rows_by_named_pfd: dict[tuple[str, str], list[_RowOfNamedPfd]] = {}  # By application id and PFD id
        self.has_content = False
        """Whether any row so far has had a value, or has said that there are no applications."""

    def read(self, place: Place, cells: Sequence[str]) -> None:
        """Add one row's filters and settings, or report the first thing that is wrong with the row."""
        if _comparable_texts(cells) == [NO_APPLICATIONS_ROW]:
            self.has_content = True
            return
        if _is_comment(cells):
            return
        values = self._values_by_column(place, cells)
        if not values:
            return
        self.has_content = True
        if is_dn_protocol(values.get("protocol", "")) and "dnProtocol" not in values:
            values["dnProtocol"] = values.pop("protocol")  # People give that column the title Protocol too.
        try:
            self._check_untitled_cells(values, cells)
            _check_row(values)
            scope = read_scope(values.get("protocol", ""), values.get("ports", ""))
        except ValueError as error:
            self._builder.add_fault(place, str(error))
            return

        application_id = values["externalAppId"]
        pfd_id = self._add_filters(place, application_id, values, scope)
        if "dnProtocol" in values:
            self._builder.set_dn_protocol(place, application_id, pfd_id, values["dnProtocol"])
        if "allowedDelay" in values:
            self._builder.set_allowed_delay(place, application_id, values["allowedDelay"])

    def finish(self) -> None:
        """Apply the ports and protocols of rows that name their PFD. Call this once, after the last row."""
        for (application_id, pfd_id), rows in self._rows_by_named_pfd.items():
            self._limit_named_pfd(application_id, pfd_id, rows)

    def _values_by_column(self, place: Place, cells: Sequence[str]) -> dict[str, str]:
        """Return the cells that are neither empty nor ignored, by the member that their column holds, such as `pfdId`.

        A cell without a title, or beyond the header's end, is under _UNTITLED_COLUMN. Of several, the last is kept.
        """
        values = {}
        for column, cell in zip_longest(self._columns, cells):
            if cell is None or column == _IGNORED_COLUMN:
                continue
            if value := self._builder.clean_text(place, cell):
                values[column or _UNTITLED_COLUMN] = value
        return values

    def _check_untitled_cells(self, values: dict[str, str], cells: Sequence[str]) -> None:
        """Raise ValueError for a value under no title. Only a first column may lack one, as it may number the rows."""
        value = values.get(_UNTITLED_COLUMN)
        if value is None:
            return
        is_row_number = self._columns[0] == _UNTITLED_COLUMN and value == cells[0].strip()
        if not is_row_number:
            raise ValueError(f"{value!r} is under no column; a cell with the separator in it needs quotes")

    def _add_filters(self, place: Place, application_id: str, values: dict[str, str], scope: PortScope) -> str:
        """Add a row's filters, and return the id of the PFD that they went into."""
        pfd_id = values.get("pfdId", "")
        if pfd_id:
            rows_of_pfd = self._rows_by_named_pfd.setdefault((application_id, pfd_id), [])
            rows_of_pfd.append(_RowOfNamedPfd(place, scope, has_flow="flowDescriptions" in values))
            for member, entry in _filters_of_row(values):
                self._builder.add_filter(place, application_id, pfd_id, member, entry, scope=scope)
        else:
            # Such a row has one kind of filter, so all of them go into the same PFD.
            for member, entry in _filters_of_row(values):
                pfd_id = self._builder.add_scoped_filter(place, application_id, member, entry, scope)
        return pfd_id

    def _limit_named_pfd(self, application_id: str, pfd_id: str, rows: list[_RowOfNamedPfd]) -> None:
        """Make the ports of a row that has only names or URLs take effect.

        Only a flow can state ports, and all names of a PFD share its flows. So all its rows must have the same ports.
        """
        limited_row = next((row for row in rows if row.scope != UNLIMITED_SCOPE and not row.has_flow), None)
        if limited_row is None:
            return
        if any(row.scope != limited_row.scope for row in rows):
            reason = f"the PFD {pfd_id!r} has other ports in another row: give this one its own"
            self._builder.add_fault(limited_row.place, reason)
        elif not any(row.has_flow for row in rows):  # Otherwise that flow already states the ports.
            self._builder.limit_pfd(limited_row.place, application_id, pfd_id, limited_row.scope)


def _is_comment(cells: Sequence[str]) -> bool:
    """Tell whether a row's first cell starts with `#`, and all others are empty."""
    if not cells or not cells[0].startswith("#"):
        return False
    return not any(cell.strip() for cell in cells[1:])


def _check_row(values: dict[str, str]) -> None:
    """Raise ValueError unless a row says plainly which application and PFD its filters belong to."""
    filter_members = [member for member in FILTER_MEMBERS if member in values]
    if "externalAppId" not in values or not filter_members:
        raise ValueError("a row needs an application, and a domain, a URL or a flow")
    if len(filter_members) > 1 and "pfdId" not in values:
        raise ValueError("must these filters all match, or any? Name a PFD for all; for any, use a row each")
    if "\n" in values["externalAppId"] or "\n" in values.get("pfdId", ""):
        raise ValueError("the name of an application or a PFD runs over several lines")


def _filters_of_row(values: dict[str, str]) -> Iterator[Filter]:
    """Yield a row's names, URLs and flows. A cell may have several, on lines of their own."""
    for member in FILTER_MEMBERS:
        for line in values.get(member, "").split("\n"):
            if entry := line.strip():
                yield Filter(member, entry)
