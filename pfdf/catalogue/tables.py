"""Tables with a row for each filter, from CSV or from a workbook."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from itertools import islice, zip_longest

from pfdf.catalogue.addresses import EVERYWHERE, Scope, read_scope
from pfdf.catalogue.builder import DEFAULT_PFD, DN_PROTOCOLS, SPELLINGS, Builder, Place, meaning

Row = tuple[int, Sequence[str]]
FORMULA_START = "=+-@\t\r\n'"
"""On export a cell that starts so gets an apostrophe in front, which reading takes off again."""
NO_HEADER = "found no header row: it needs the column Application, and Domain, URL or Flow"
_TITLE_ROWS = 50
_NARROWING = re.compile(
    r"\b(d|dst|dest|destination|remote|server|local|src|source|ip|l4|tcp|udp)?"
    r"(ports?|porst|prots?|protos?|protocols?)(no|nr|nums?|numbers?|ranges?|list)?\b"
)
_Scopes = dict[tuple[str, str], list[tuple[Place, Scope, bool]]]  # for each named PFD's rows: whether with a flow


def is_header(cells: Sequence[str]) -> bool:
    members = set(map(meaning, cells))
    return "externalAppId" in members and not members.isdisjoint(DEFAULT_PFD)


def delimiter_of(text: str) -> str | None:
    """The one that gives a header."""
    top = text[:100_000].split("\n")[:_TITLE_ROWS]
    return next((d for line in top for d in ",;\t|" if d in line and is_header(line.split(d))), None)


def read_csv(builder: Builder, home: Place, text: str) -> None:
    if not (delimiter := delimiter_of(text)):
        return builder.error(home.at(1), NO_HEADER)
    csv.field_size_limit(len(text) + 1)
    text = re.sub(rf'(?m)"[ \xa0]+(?={re.escape(delimiter)}|$)', '"', text)  # Padding after a closing quote
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1

    def rows() -> Iterator[Row]:
        nonlocal line
        for cells in reader:
            yield (
                line,
                [cell[1:] if cell[:1] == "'" and cell[1:2] and cell[1] in FORMULA_START else cell for cell in cells],
            )
            line = reader.line_num + 1

    try:
        read_rows(builder, home, rows())
    except csv.Error as error:
        builder.error(home.at(line), f"the quotation marks are amiss ({error})")
    return None


def read_rows(builder: Builder, home: Place, rows: Iterator[Row]) -> bool:
    """False if there is no header."""
    for line, header in islice(rows, _TITLE_ROWS):  # noqa: B007 (used after the loop)
        if is_header(header):
            break
    else:
        return False
    columns, scopes = _columns(builder, home.at(line), header), _Scopes()
    for line, cells in rows:
        if _titles(cells) != _titles(header):  # Joined files repeat their header.
            _read_row(builder, home.at(line), list(zip_longest(columns, cells, fillvalue="")), scopes)
    for (key, pfd_id), rows_of_it in scopes.items():
        _confine(builder, key, pfd_id, rows_of_it)
    return True


def _confine(builder: Builder, key: str, pfd_id: str, rows: list[tuple[Place, Scope, bool]]) -> None:
    """The names of a PFD share its flows. So a row's port holds for its name only if all rows have that port."""
    for place, scope, has_flow in rows:
        if scope != EVERYWHERE and not has_flow:
            if any(other != scope for _, other, _ in rows):
                return builder.error(place, f"the PFD {pfd_id!r} has other ports in another row: give this one its own")
            return None if any(flow for _, _, flow in rows) else builder.confine(place, key, pfd_id, scope)
    return None


def _titles(cells: Sequence[str]) -> list[str]:
    return [title for cell in cells if (title := cell.strip().lower())]


def _columns(builder: Builder, place: Place, header: Sequence[str]) -> list[str]:
    """Each column's member: `ignored` for one with another title, and empty for one with none."""
    columns = []
    for title in (cell.strip() for cell in header):
        member = "pfdId" if meaning(title) == "pfds" else meaning(title)
        if member and member in columns:
            builder.error(place, f"there are two columns for {title!r}")
        elif title and not member:
            if _NARROWING.search(title.lower().replace("_", " ")):
                builder.error(place, f"the column {title!r} cannot be ignored: name it Port or Protocol, or remove it")
            elif close := get_close_matches(title.lower(), [name for name in SPELLINGS if "port" not in name], 1, 0.8):
                builder.error(place, f"the column {title!r} is unknown; is it {close[0]!r}?")
            builder.notes.append(f"{place}: the column {title!r} is ignored")
        columns.append(member or (title and "ignored"))
    return columns


def _read_row(builder: Builder, place: Place, cells: list[tuple[str, str]], scopes: _Scopes) -> None:
    if cells and cells[0][1].startswith("#") and not any(cell.strip() for _, cell in cells[1:]):
        return None
    row = {member: value for member, cell in cells if member != "ignored" and (value := builder.clean(place, cell))}
    filters = [member for member in DEFAULT_PFD if member in row]
    if not row:
        return None
    if "" in row and not (cells[0][0] == "" and row[""] == cells[0][1].strip()):  # A first column may number the rows.
        return builder.error(place, f"{row['']!r} is under no column; a cell with the separator in it needs quotes")
    if "externalAppId" not in row or not filters:
        return builder.error(place, "a row needs an application, and a domain, a URL or a flow")
    if len(filters) > 1 and "pfdId" not in row:
        return builder.error(place, "must these filters all match, or any? Name a PFD for all; for any, use a row each")
    key, pfd_id = row["externalAppId"], row.get("pfdId")
    if "\n" in key + (pfd_id or ""):
        return builder.error(place, "the name of an application or a PFD runs over several lines")
    if row.get("protocol", "").upper() in DN_PROTOCOLS and "dnProtocol" not in row:
        row["dnProtocol"] = row.pop("protocol")
    try:
        scope = read_scope(row.get("protocol", ""), row.get("ports", ""))
    except ValueError as error:
        return builder.error(place, str(error))
    if is_named := pfd_id is not None:
        scopes.setdefault((key, row["pfdId"]), []).append((place, scope, "flowDescriptions" in row))
    for member in filters:
        for entry in filter(None, map(str.strip, row[member].split("\n"))):
            if is_named:
                builder.add(place, key, pfd_id, member, entry, scope=scope)
            else:
                pfd_id = builder.add_within(place, key, member, entry, scope)
    if "dnProtocol" in row and pfd_id:
        builder.set_protocol(place, key, pfd_id, row["dnProtocol"])
    if "allowedDelay" in row:
        builder.set_delay(place, key, row["allowedDelay"])
    return None
