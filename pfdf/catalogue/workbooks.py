"""Excel workbooks: every visible sheet that has our header is a table."""

import io
import warnings
from collections.abc import Iterator
from typing import Any

import openpyxl

from pfdf.catalogue.builder import Builder, Place, meaning
from pfdf.catalogue.tables import NO_HEADER, Row, is_header, read_rows


def read_workbook(builder: Builder, home: Place, raw: bytes) -> None:
    try:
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


def _rows(builder: Builder, place: Place, sheet: Any, formulas: Any) -> Iterator[Row]:
    """Walks the cells that exist, since a stray one far down would make the sheet's range enormous."""
    rows: dict[int, dict[int, Any]] = {}
    for (row, column), cell in sheet._cells.items():
        if cell.value is not None or formulas.cell(row, column).data_type == "f":
            rows.setdefault(row, {})[column] = cell
    for merged in sheet.merged_cells.ranges:  # A name merged downward holds for each row that it spans.
        for row, cells in rows.items() if merged.max_row > merged.min_row else ():
            if merged.min_row < row <= merged.max_row and merged.min_col in rows.get(merged.min_row, ()):
                cells[merged.min_col] = rows[merged.min_row][merged.min_col]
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
