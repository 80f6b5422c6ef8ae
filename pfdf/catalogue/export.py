"""Writes applications so that reading gives them back. Each export is read back to prove it."""

import csv
import io
import json
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from pfdf.catalogue.builder import DEFAULT_PFD
from pfdf.catalogue.plan import make_plan
from pfdf.catalogue.reading import read_catalogue
from pfdf.catalogue.tables import FORMULA_START
from pfdf.errors import FaultyFiles, SetupError

Applications = Mapping[str, Any]
_HEADER = ["Application", "PFD", "Domain", "URL", "Flow", "dnProtocol", "Allowed delay"]


def export(applications: Applications, form: str) -> bytes:
    """YAML and JSON fall back on a PfdManagement body for what the short form cannot say exactly."""
    datas = {
        key: {k: v for k, v in data.items() if k not in ("self", "cachingTime")}
        for key, data in sorted(applications.items())
    }
    content = _WRITERS[form](datas)
    if (fault := _fault(datas, content, form)) and form in _DUMPERS:
        content = _DUMPERS[form]({"pfdDatas": datas})
        fault = _fault(datas, content, form)
    if fault:
        raise SetupError(f"{form} cannot hold these applications exactly ({fault}): export them as json")
    return content


def _fault(datas: Applications, content: bytes, form: str) -> str | None:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, f"export.{form}")).write_bytes(content)
        try:
            plan = make_plan(read_catalogue(file).applications, datas, prune=True)
        except FaultyFiles as error:
            return error.lines[0].replace(f"{folder}/", "")
    return next((f"{key!r} would change" for key in (*plan.change, *plan.remove, *plan.add)), None)


def _short(datas: Applications) -> Any:
    applications = {}
    for key, data in datas.items():
        short = {"allowedDelay": data["allowedDelay"]} if "allowedDelay" in data else {}
        pfds = {}
        for pfd_id, pfd in data["pfds"].items():
            members = {DEFAULT_PFD.get(name, name): value for name, value in pfd.items() if name != "pfdId"}
            if list(members) == [pfd_id]:
                short |= members
            else:
                pfds[pfd_id] = members
        applications[key] = short | ({"pfds": pfds} if pfds else {})
    return {"applications": applications}


def _rows(datas: Applications) -> Iterator[list[str]]:
    yield _HEADER
    for key, data in datas.items():
        for pfd_id, pfd in data["pfds"].items():
            for member in DEFAULT_PFD:
                for entry in pfd.get(member, ()):
                    filters = [entry if each == member else "" for each in DEFAULT_PFD]
                    yield [key, pfd_id, *filters, pfd.get("dnProtocol", ""), str(data.get("allowedDelay", ""))]


def _csv(datas: Applications) -> bytes:
    text = io.StringIO()
    defused = ([f"'{cell}" if cell and cell[0] in FORMULA_START else cell for cell in row] for row in _rows(datas))
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(defused)
    return text.getvalue().encode("utf-8-sig")  # Without the mark, Excel assumes a code page.


def _xlsx(datas: Applications) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book, file = openpyxl.Workbook(), io.BytesIO()
    sheet = book.worksheets[0]
    sheet.title, sheet.freeze_panes = "PFDs", "A2"
    for letter, width in zip("ABCDEFG", (24, 16, 40, 40, 52, 14, 14), strict=True):
        sheet.column_dimensions[letter].width = width
    for number, row in enumerate(_rows(datas), 1):
        for column, text in enumerate(row, 1):
            if text:
                cell = sheet.cell(number, column, ILLEGAL_CHARACTERS_RE.sub("", text))
                cell.data_type, cell.number_format = "s", "@"
    book.save(file)
    return file.getvalue()


_DUMPERS: dict[str, Callable[[Any], bytes]] = {
    "yaml": lambda tree: yaml.dump(
        tree, Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper), allow_unicode=True, sort_keys=False, width=10_000
    ).encode(),
    "json": lambda tree: json.dumps(tree, indent=2, ensure_ascii=False).encode() + b"\n",
}
_WRITERS: dict[str, Callable[[Applications], bytes]] = {
    "yaml": lambda datas: _DUMPERS["yaml"](_short(datas)),
    "json": lambda datas: _DUMPERS["json"](_short(datas)),
    "csv": _csv,
    "xlsx": _xlsx,
}
