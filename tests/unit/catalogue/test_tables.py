"""Tables that must not pass for an empty catalogue, numbers as spreadsheets save them, and ids that look alike."""

import io
import json

import openpyxl
import pytest

from pfdf.catalogue.export import export_applications
from pfdf.catalogue.scope import PortScope, read_scope
from pfdf.catalogue.tables import NO_HEADER, NO_ROWS
from pfdf.catalogue.text import Undecodable, decode

HEADER = ["Application", "Domain"]
ROW = ["video", "video.example"]


def workbook(*sheets, hidden=()):
    """Return an .xlsx file whose sheets, S0, S1 and so on, have these rows."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"S{number}")
        sheet.sheet_state = "hidden" if number in hidden else "visible"
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


WITHOUT_ROWS = {
    "plain.csv": "Application,Domain",
    "tabs.tsv": "Application\tDomain\r\n",
    "unicode.txt": "Application\tDomain\r\n".encode("utf-16"),
    "title.csv": "sep=;\nZero-rated\nApplication;Domain\n",
    "blank.csv": 'Application,Domain\n\n,\n" ",\xa0\n',
    "comments.csv": "Application,Domain\n# to be filled in\n#later,\n",
    "repeated.csv": "Application,Domain\n\ufeffAPPLICATION,Domain\n",
    "remarks.csv": "Application,Domain,Remark\n,,ask Ann\n",
    "one.xlsx": workbook([HEADER]),
    "several.xlsx": workbook([HEADER, [" "]], [["Read me"]], [HEADER, HEADER]),
    "hidden.xlsx": workbook([HEADER], [HEADER, ROW], hidden=[1]),
}


@pytest.mark.parametrize("name", WITHOUT_ROWS)
def test_a_table_without_rows_is_refused_alone_and_beside_other_files(faults, name):
    assert faults({name: WITHOUT_ROWS[name]}) == [f"{name}: {NO_ROWS}"]
    assert faults({name: WITHOUT_ROWS[name], "a.csv": "Application,Domain\nvideo,video.example"}) == [
        f"{name}: {NO_ROWS}"
    ]


def test_a_sheet_without_rows_beside_one_with_rows_gets_a_note(read):
    catalogue = read({"t.xlsx": workbook([HEADER], [HEADER, ROW])})
    assert list(catalogue.applications) == ["video"]
    assert catalogue.notes[0].endswith("t.xlsx[S0]: skipped, as it has no applications below its header")


def test_a_workbook_without_a_header_is_refused(faults):
    assert faults({"t.xlsx": workbook([["Application,Domain"], ["video,video.example"]])}) == [f"t.xlsx: {NO_HEADER}"]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_whole_lines_in_quotation_marks_are_refused(faults, delimiter):
    text = f'"Application{delimiter}Domain"\n"video{delimiter}video.example"\n'
    (fault,) = faults({"t.csv": text})
    assert fault.startswith("t.csv: quotation marks make one cell of the header's titles")


@pytest.mark.parametrize("form", ["csv", "xlsx", "yaml", "json"])
def test_the_export_of_no_applications_reads_back(read, form):
    assert read({f"t.{form}": export_applications({}, form)}).applications == {}


def test_rows_can_be_added_to_the_export_of_no_applications(read):
    assert list(read({"t.csv": export_applications({}, "csv") + b"video,,video.example\r\n"}).applications) == ["video"]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("Application,Domain,Host\na,a.example,", "t.csv:1: there are two columns for 'Host'"),
        ("Application,Domain,Flowz\na,a.example,", "t.csv:1: the column 'Flowz' is unknown; is it 'flow"),
        ('Application,Domain\n"a\nb",a.example', "t.csv:2: the name of an application or a PFD runs over several"),
        ("Application,Domain\na,192.0.2.1", "t.csv:2: '192.0.2.1' is an address, which belongs among the flows"),
        ("App,Domain,Protocol\na,a.example,TLS_SNI\na,b.example,TLS_SAN", "t.csv:3: dnProtocol is TLS_SAN here but"),
    ],
)
def test_faults_of_headers_and_rows(faults, rows, expected):
    assert faults({"t.csv": rows})[0].startswith(expected)


@pytest.mark.parametrize(
    ("protocols", "ports", "expected"),
    [
        ("6.0", "443.0", PortScope((6,), ("443",))),
        ("6.00/17.0", "443.000000", PortScope((6, 17), ("443",))),
        ("", "80.0,443.00; 80", PortScope((), ("80", "443"))),
        ("", "5060.0 - 5061.0", PortScope((), ("5060-5061",))),
        ("6.00E+00", "4.43E+02", PortScope((6,), ("443",))),
        ("6,17", "80,443", PortScope((6, 17), ("80", "443"))),
        ("", "443, 0", PortScope((), ("443", "0"))),
    ],
)
def test_whole_numbers_may_have_decimals(protocols, ports, expected):
    assert read_scope(protocols, ports) == expected


@pytest.mark.parametrize(
    ("protocols", "ports", "expected"),
    [
        ("", "443.5", "the port '443.5' is not a number"),
        ("", "80.443", "thousands separator"),
        ("", "8.000", "thousands separator"),
        ("", "443.0.0", "is not a number"),
        ("", "65536.0", "is not a number"),
        ("", "443,0", "the port '443,0' may be one number with a decimal comma"),
        ("", "443,00", "decimal comma"),
        ("", "5060,0-5061,0", "decimal comma"),
        ("", "4,4E+02", "decimal comma"),
        ("6,0", "", "the protocol '6,0' may be one number with a decimal comma"),
        ("6.5", "", "the protocol '6.5' is not"),
    ],
)
def test_fractions_and_ambiguous_numbers_are_refused(protocols, ports, expected):
    with pytest.raises(ValueError, match=expected):
        read_scope(protocols, ports)


def test_the_port_of_a_named_pfd_with_only_names_becomes_its_flow(read):
    pfd = read({"t.csv": "App,PFD,Domain,Port\na,p,a.example,443.0\na,p,b.example,443"}).applications["a"]["pfds"]["p"]
    assert pfd["flowDescriptions"] == ["permit out ip from any 443 to assigned"]


def test_a_workbook_that_unpacks_to_too_much_is_refused(faults, monkeypatch):
    monkeypatch.setattr("pfdf.catalogue.workbooks.MAX_UNPACKED_BYTES", 1000)
    assert "may unpack to 1,000 bytes at most" in faults({"t.xlsx": workbook([HEADER, ROW])})[0]


SOURCE = {"source": "net.list", "ports": [443.0], "protocol": 6.0}
WITH_DECIMALS = {
    "csv": {"t.csv": "Application,Flow,Port,Protocol\na,192.0.2.1,443.0,6.0"},
    "numeric cells": {"t.xlsx": workbook([["App", "Flow", "Port", "Protocol"], ["a", "192.0.2.1", 443.0, 6.0]])},
    "text cells": {"t.xlsx": workbook([["App", "Flow", "Port", "Protocol"], ["a", "192.0.2.1", "443.0", "6.0"]])},
    "yaml": {"t.yaml": "a: {from: [{source: net.list, ports: 443.0, protocol: 6.0}]}", "net.list": "192.0.2.1"},
    "json": {"t.json": json.dumps({"a": {"from": [SOURCE]}}), "net.list": "192.0.2.1"},
}


@pytest.mark.parametrize("form", WITH_DECIMALS)
def test_a_port_with_decimals_in_every_format(read, form):
    (pfd,) = read(WITH_DECIMALS[form]).applications["a"]["pfds"].values()
    assert pfd["flowDescriptions"] == ["permit out 6 from 192.0.2.1 443 to assigned"]


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        ("video.", "a final dot"),
        ("\uff56\uff49\uff44\uff45\uff4f", "full-width or other forms of letters"),
        ("Video.", "case and a final dot"),
    ],
)
def test_similar_ids_get_a_note_across_files(read, tmp_path, other, difference):
    catalogue = read(
        {"a.csv": "App,Domain\nvideo,a.example\nvi.deo,c.example", "b.yaml": f"{other}: {{urls: b.example/}}"}
    )
    assert [note.replace(f"{tmp_path}/", "") for note in catalogue.notes] == [
        f"b.yaml:1: {other!r} and 'video' differ only in {difference}, and count as two; the other is in a.csv:2"
    ]


@pytest.mark.parametrize(
    "raw",
    [
        b"\xef\xbb\xbfa\nb\n\xff",
        b"\xef\xbb\xbfa\rb\r\xff",
        "\u010a\r\nb\r\n".encode("utf-16") + b"\x00\xdc",  # One byte of this letter is that of a line feed.
    ],
)
def test_a_bad_byte_is_reported_on_its_own_line(raw):
    with pytest.raises(Undecodable) as raised:
        decode(raw, None)
    assert raised.value.line == 3
