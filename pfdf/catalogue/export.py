"""Writes applications as YAML, JSON, CSV or a workbook. Each export is read back, to prove that nothing is lost."""

import csv
import io
import json
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import yaml

from pfdf.catalogue.members import DEFAULT_PFD_IDS, FILTER_MEMBERS
from pfdf.catalogue.plan import make_plan
from pfdf.catalogue.reading import read_catalogue
from pfdf.catalogue.tables import NO_APPLICATIONS_ROW, escape_formula
from pfdf.errors import FaultyFiles, SetupError
from pfdf.generated.af import Pfd, PfdData

# The short form is the YAML or JSON that people write by hand; `documents.py` has an example. A default PFD is the one
# that a filter goes into if its file names none.
# The short form calls each list of filters by the id of its default PFD, such as `domains` for `domainNames`.
_SHORT_NAMES: dict[str, str] = {member: DEFAULT_PFD_IDS[member] for member in FILTER_MEMBERS}

# The columns of a table, each with its width in a workbook, in characters. The filters are in FILTER_MEMBERS' order.
_COLUMN_WIDTHS = {
    "Application": 24,
    "PFD": 16,
    "Domain": 40,
    "URL": 40,
    "Flow": 52,
    "dnProtocol": 14,
    "Allowed delay": 14,
}

_YAML_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)  # The one in C is much faster, but not always installed.
_YAML_LINE_CHARACTERS = 10_000  # So that no flow description is folded over several lines
_MAX_QUOTED_CHARACTERS = 120  # How much of a lost value an error repeats


def export_applications(applications: Mapping[str, PfdData], file_format: str) -> bytes:
    """Return the content of a `yaml`, `json`, `csv` or `xlsx` file that reads back as exactly these applications.

    YAML and JSON are in the short form if that can say it all, and otherwise a PfdManagement body. Raises SetupError
    if the format cannot hold the applications.
    """
    applications = {
        application_id: _without_members_set_by_the_service(applications[application_id])
        for application_id in sorted(applications)
    }
    for content in _candidate_contents(applications, file_format):
        loss = _loss_on_reading_back(applications, content, file_format)
        if loss is None:
            return content
    advice = "" if file_format == "json" else ": export them as json"
    raise SetupError(f"{file_format} cannot hold these applications exactly ({loss}){advice}")


def _without_members_set_by_the_service(application: PfdData) -> PfdData:
    exported = application.copy()
    exported.pop("self", None)
    exported.pop("cachingTime", None)
    return exported


def _candidate_contents(applications: Mapping[str, PfdData], file_format: str) -> Iterator[bytes]:
    """Yield each way to write the applications in a format, the most readable first."""
    if file_format == "csv":
        yield _write_csv(applications)
    elif file_format == "xlsx":
        yield _write_workbook(applications)
    else:
        write = {"yaml": _write_yaml, "json": _write_json}[file_format]
        short_forms = {application_id: _short_form(data) for application_id, data in applications.items()}
        yield write({"applications": short_forms})
        yield write({"pfdDatas": applications})


def _loss_on_reading_back(applications: Mapping[str, PfdData], content: bytes, file_format: str) -> str | None:
    """Read an export as `pfdf apply` would, and describe its first fault or difference, if it has one."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"export.{file_format}")
        file.write_bytes(content)
        try:
            read_back = read_catalogue(file).applications
        except FaultyFiles as error:
            return error.lines[0].replace(f"{folder}/", "")
    plan = make_plan(read_back, applications, prune=True)
    for application_id, differences in (plan.to_change | plan.to_remove | plan.to_add).items():
        return f"{application_id!r} would change: {differences[0]!s:.{_MAX_QUOTED_CHARACTERS}}"
    return None


def _short_form(application: PfdData) -> dict[str, object]:
    """Return an application as people write it. A default PFD becomes just its list, and the others go under `pfds`."""
    short_form: dict[str, object] = {}
    if "allowedDelay" in application:
        short_form["allowedDelay"] = application["allowedDelay"]
    named_pfds = {}
    for pfd_id, pfd in application["pfds"].items():
        members = _short_members(pfd)
        is_default_pfd = list(members) == [pfd_id]  # For example, the PFD `domains` with nothing but domains
        if is_default_pfd:
            short_form.update(members)
        else:
            named_pfds[pfd_id] = members
    if named_pfds:
        short_form["pfds"] = named_pfds
    return short_form


def _short_members(pfd: Pfd) -> dict[str, object]:
    return {_SHORT_NAMES.get(member, member): value for member, value in pfd.items() if member != "pfdId"}


def _write_yaml(document: object) -> bytes:
    text = yaml.dump(document, Dumper=_YAML_DUMPER, allow_unicode=True, sort_keys=False, width=_YAML_LINE_CHARACTERS)
    return text.encode()


def _write_json(document: object) -> bytes:
    return json.dumps(document, indent=2, ensure_ascii=False).encode() + b"\n"


def _write_csv(applications: Mapping[str, PfdData]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    for row in _table_rows(applications):
        writer.writerow([escape_formula(cell) for cell in row])
    return text.getvalue().encode("utf-8-sig")  # Without a byte order mark, Excel assumes a code page.


def _write_workbook(applications: Mapping[str, PfdData]) -> bytes:
    import openpyxl  # It is slow to import, and only this format needs it.
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.utils import get_column_letter

    workbook = openpyxl.Workbook()
    sheet = workbook.worksheets[0]
    sheet.title = "PFDs"
    sheet.freeze_panes = "A2"  # The header stays in view.
    for column_number, width in enumerate(_COLUMN_WIDTHS.values(), 1):
        sheet.column_dimensions[get_column_letter(column_number)].width = width
    for row_number, row in enumerate(_table_rows(applications), 1):
        for column_number, text in enumerate(row, 1):
            if text:
                # A workbook cannot hold control characters. Reading back then shows the loss.
                cell = sheet.cell(row_number, column_number, ILLEGAL_CHARACTERS_RE.sub("", text))
                cell.data_type = "s"  # A string, and no formula even if it starts with `=`
                cell.number_format = "@"  # Excel's format Text, so that it stays a string when it is edited
    file = io.BytesIO()
    workbook.save(file)
    return file.getvalue()


def _table_rows(applications: Mapping[str, PfdData]) -> Iterator[list[str]]:
    """Yield the header, and then a row for each domain name, URL and flow."""
    yield list(_COLUMN_WIDTHS)
    if not applications:
        yield [NO_APPLICATIONS_ROW]
    for application_id, application in applications.items():
        allowed_delay = str(application.get("allowedDelay", ""))
        for pfd_id, pfd in application["pfds"].items():
            for filter_cells in _filter_cells(pfd):
                yield [application_id, pfd_id, *filter_cells, pfd.get("dnProtocol", ""), allowed_delay]


def _filter_cells(pfd: Pfd) -> Iterator[list[str]]:
    """Yield the cells Domain, URL and Flow for each entry of a PFD. Two of the three are empty."""
    for member in FILTER_MEMBERS:
        for entry in pfd.get(member, []):
            yield [entry if column == member else "" for column in FILTER_MEMBERS]
