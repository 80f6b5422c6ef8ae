"""Reads Excel workbooks. Every visible sheet that has a header row is a table, whose rows go to `tables.py`.

A header row has a title for the application, and one for domain names, URLs or flows.
"""

import io
import warnings
import zipfile
from collections.abc import Iterator
from xml.parsers import expat

import openpyxl
from openpyxl.cell.cell import Cell, MergedCell
from openpyxl.utils.cell import range_boundaries
from openpyxl.worksheet.worksheet import Worksheet

from pfdf.catalogue.builder import CatalogueBuilder
from pfdf.catalogue.members import member_named
from pfdf.catalogue.place import Place
from pfdf.catalogue.tables import MAX_HEADER_ROW, NO_HEADER, NO_ROWS, TableOutcome, TableRow, is_header, read_table

# A workbook is a zip archive, so a small file can stand for more than fits in memory. So can one merged or linked
# range, since openpyxl makes an object for each of its cells.
MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS_IN_RANGES = 200_000

_LAST_COLUMN = 16_384  # The size of a sheet in Excel
_LAST_ROW = 1_048_576
_COLUMNS_SEARCHED_FOR_CONTENT = 20  # A skipped sheet gets a note only if its top left corner has something in it.

# openpyxl's values of `Cell.data_type`
_FORMULA = "f"
_ERROR = "e"
_BOOLEAN = "b"

_CellsByColumn = dict[int, Cell | MergedCell]


def read_workbook(builder: CatalogueBuilder, file_place: Place, raw: bytes) -> None:
    """Add the applications on the sheets of an .xlsx file to the builder."""
    try:
        if reason := _reason_it_is_too_large(raw):
            builder.add_fault(file_place, reason)
            return
        # openpyxl gives either the formulas or their saved results. It takes both to find a formula without a result.
        with warnings.catch_warnings(action="ignore"):
            workbook = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
            workbook_with_formulas = openpyxl.load_workbook(io.BytesIO(raw), data_only=False)
    except Exception:  # openpyxl has no error type of its own for a damaged file.
        builder.add_fault(file_place, "this is not a readable .xlsx workbook")
        return

    outcomes = set()
    for sheet in workbook.worksheets:
        sheet_place = Place(f"{file_place.file}[{sheet.title}]")
        outcome = _read_sheet(builder, sheet_place, sheet, workbook_with_formulas[sheet.title])
        outcomes.add(outcome)
        if outcome is TableOutcome.ONLY_HEADER:  # Beside a sheet with rows, this is as a rule a form to fill in.
            builder.add_note(sheet_place, "skipped, as it has no applications below its header")
        elif outcome is TableOutcome.NO_TABLE and _has_content(sheet):
            builder.add_note(sheet_place, "skipped, as it is hidden or has no header row")
    if TableOutcome.READ not in outcomes:
        builder.add_fault(file_place, NO_ROWS if TableOutcome.ONLY_HEADER in outcomes else NO_HEADER)


def _read_sheet(
    builder: CatalogueBuilder, sheet_place: Place, sheet: Worksheet, sheet_with_formulas: Worksheet
) -> TableOutcome:
    """Read a sheet if it is visible and has a header."""
    if sheet.sheet_state != "visible":
        return TableOutcome.NO_TABLE
    cells_by_row = _filled_cells(sheet, sheet_with_formulas)
    _repeat_merged_cells(sheet, cells_by_row)
    return read_table(builder, sheet_place, _table_rows(builder, sheet_place, cells_by_row))


def _has_content(sheet: Worksheet) -> bool:
    rows = sheet.iter_rows(max_row=MAX_HEADER_ROW, max_col=_COLUMNS_SEARCHED_FOR_CONTENT)
    return any(cell.value is not None for row in rows for cell in row)


def _filled_cells(sheet: Worksheet, sheet_with_formulas: Worksheet) -> dict[int, _CellsByColumn]:
    """Return the cells that have a value or a formula, by row and column.

    This walks openpyxl's private map of the cells that exist. Its public ways walk the sheet's whole range, which one
    stray cell far down makes enormous.
    """
    cells_by_row: dict[int, _CellsByColumn] = {}
    for (row, column), cell in sheet._cells.items():
        if cell.value is not None or sheet_with_formulas.cell(row, column).data_type == _FORMULA:
            cells_by_row.setdefault(row, {})[column] = cell
    return cells_by_row


def _repeat_merged_cells(sheet: Worksheet, cells_by_row: dict[int, _CellsByColumn]) -> None:
    """Put a cell that is merged downward into each row that it spans, except rows that are otherwise empty."""
    for merged_range in sheet.merged_cells.ranges:
        column = merged_range.min_col
        top_row = cells_by_row.get(merged_range.min_row, {})
        if column not in top_row:
            continue
        for row in range(merged_range.min_row + 1, merged_range.max_row + 1):
            if row in cells_by_row:
                cells_by_row[row][column] = top_row[column]


def _table_rows(
    builder: CatalogueBuilder, sheet_place: Place, cells_by_row: dict[int, _CellsByColumn]
) -> Iterator[TableRow]:
    """Yield each row as text. From the header on, report cells of the columns that we read if they are not text."""
    known_columns: set[int] = set()  # The numbers of the columns that we read. It is empty above the header.
    for row, cells in sorted(cells_by_row.items()):
        texts = [_text_of(cells.get(column)) for column in range(1, max(cells) + 1)]
        if not known_columns and is_header(texts):
            known_columns = {column for column, title in enumerate(texts, 1) if member_named(title)}
        for column in sorted(known_columns & cells.keys()):
            if reason := _reason_it_is_not_text(cells[column]):
                builder.add_fault(sheet_place.at_line(row), reason)
        yield TableRow(row, texts)


def _reason_it_is_not_text(cell: Cell | MergedCell) -> str | None:
    """Say why a filled cell may not hold what was typed. Excel turns `1-2` into a date, and `1.10` into 1.1."""
    if isinstance(cell, MergedCell) or cell.value is None:
        return f"{cell.coordinate} is a formula with no saved result: open the file and save it"
    is_fraction = isinstance(cell.value, float) and not cell.value.is_integer()
    if cell.is_date or is_fraction or cell.data_type in (_ERROR, _BOOLEAN):
        return f"{cell.coordinate} is not text but {cell.value}: format it as text and retype it"
    return None


def _text_of(cell: Cell | MergedCell | None) -> str:
    if cell is None or cell.value is None:
        return ""
    if isinstance(cell.value, float) and cell.value.is_integer():
        return str(int(cell.value))
    return str(cell.value).replace("_x000D_", "").replace("\r", "")  # `_x000D_` is how Excel stores a carriage return.


def _reason_it_is_too_large(raw: bytes) -> str | None:
    """Measure a workbook before openpyxl loads it, and say which limit it passes, if any."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            return f"a workbook may unpack to {MAX_UNPACKED_BYTES:,} bytes at most: save it as CSV"
        ranges = _merged_and_linked_ranges(archive)
    if sum(_cell_count(cell_range) for cell_range in ranges) > MAX_CELLS_IN_RANGES:
        largest = max(ranges, key=_cell_count)
        return f"merged or linked ranges may span {MAX_CELLS_IN_RANGES:,} cells at most: unmerge {largest}"
    return None


def _merged_and_linked_ranges(archive: zipfile.ZipFile) -> list[str]:
    """Return the ranges, such as `A1:C9`, of all merged cells and hyperlinks in a workbook's XML."""
    ranges: list[str] = []

    def on_element(tag: str, attributes: dict[str, str]) -> None:
        _namespace, _, name = tag.rpartition(":")
        if name in ("mergeCell", "hyperlink") and "ref" in attributes:
            ranges.append(attributes["ref"])

    for part in archive.infolist():
        if part.filename.lower().endswith(".xml"):
            parser = expat.ParserCreate()
            parser.StartElementHandler = on_element
            with archive.open(part) as content:
                parser.ParseFile(content)
    return ranges


def _cell_count(cell_range: str) -> int:
    """Count the cells in a range. One such as `A:C` or `2:5` reaches to the edges of the sheet."""
    left, top, right, bottom = range_boundaries(cell_range)
    width = abs((right or _LAST_COLUMN) - (left or 1)) + 1
    height = abs((bottom or _LAST_ROW) - (top or 1)) + 1
    return width * height
