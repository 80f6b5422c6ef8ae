"""Excel workbooks: every visible sheet that has our header is a table."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

import openpyxl
from openpyxl.utils.cell import range_boundaries

from pfdf.catalogue.builder import Builder, Place, meaning
from pfdf.catalogue.tables import NO_HEADER, Row, is_header, read_rows

MAX_UNPACKED, MAX_MERGED = 200_000_000, 200_000  # bytes; cells


def read_workbook(builder: Builder, home: Place, raw: bytes) -> None:
    try:
        if excess := _excess(raw):
            return builder.error(home, excess)
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (openpyxl.load_workbook(io.BytesIO(raw), data_only=only) for only in (True, False))
    except Exception:  # The library has no error type of its own for a damaged file.
        return builder.error(home, "this is not a readable .xlsx workbook")
    found = False
    for sheet in values.worksheets:
        place = Place(f"{home.file}[{sheet.title}]")
        if sheet.sheet_state == "visible" and read_rows(
            builder, place, _rows(builder, place, sheet, formulas[sheet.title])
        ):
            found = True
        elif any(cell.value is not None for row in sheet.iter_rows(max_row=50, max_col=20) for cell in row):
            builder.notes.append(f"{place}: skipped, as it is hidden or has no header row")
    return None if found else builder.error(home, NO_HEADER)


def _excess(raw: bytes) -> str | None:
    """The library makes an object for each cell of a merged or linked range, so those are measured first."""
    ranges: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag.rpartition(":")[2] in ("mergeCell", "hyperlink") and "ref" in attributes:
            ranges.append(attributes["ref"])

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED:
            return f"a workbook may unpack to {MAX_UNPACKED:,} bytes at most: save it as CSV"
        for part in (each for each in archive.infolist() if each.filename.lower().endswith(".xml")):
            parser = expat.ParserCreate()
            parser.StartElementHandler = start
            with archive.open(part) as content:
                parser.ParseFile(content)
    if sum(map(_cells_in, ranges)) > MAX_MERGED:
        return f"merged or linked ranges may span {MAX_MERGED:,} cells at most: unmerge {max(ranges, key=_cells_in)}"
    return None


def _cells_in(reference: str) -> int:
    left, top, right, bottom = range_boundaries(reference)
    return (abs((right or 16_384) - (left or 1)) + 1) * (abs((bottom or 1_048_576) - (top or 1)) + 1)


def _rows(builder: Builder, place: Place, sheet: Any, formulas: Any) -> Iterator[Row]:
    """Walks the cells that exist, since a stray one far down would make the sheet's range enormous."""
    rows: dict[int, dict[int, Any]] = {}
    for (row, column), cell in sheet._cells.items():
        if cell.value is not None or formulas.cell(row, column).data_type == "f":
            rows.setdefault(row, {})[column] = cell
    for merged in sheet.merged_cells.ranges:  # A name merged downward holds for each row that it spans.
        for row in range(merged.min_row + 1, merged.max_row + 1):
            if row in rows and merged.min_col in rows.get(merged.min_row, ()):
                rows[row][merged.min_col] = rows[merged.min_row][merged.min_col]
    read: set[int] = set()
    for row, cells in sorted(rows.items()):
        texts = [_text(cells.get(column)) for column in range(1, max(cells) + 1)]
        if not read and is_header(texts):
            read = {column for column, title in enumerate(texts, 1) if meaning(title)}
        for cell in (cells[column] for column in sorted(read & cells.keys())):
            if cell.value is None:
                builder.error(
                    place.at(row), f"{cell.coordinate} is a formula with no saved result: open the file and save it"
                )
            elif (
                cell.is_date
                or cell.data_type in "eb"
                or (isinstance(cell.value, float) and not cell.value.is_integer())
            ):
                builder.error(
                    place.at(row), f"{cell.coordinate} is not text but {cell.value}: format it as text and retype it"
                )
        yield row, texts


def _text(cell: Any) -> str:
    value = None if cell is None else cell.value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value).replace("_x000D_", "").replace("\r", "")
