"""Catalogue files as people write and save them, and exports."""

import csv
import io
import json
import re
import zipfile
from datetime import date

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pfdf.catalogue.export import export_applications
from pfdf.catalogue.reading import read_catalogue
from pfdf.errors import FaultyFiles, SetupError
from tests.support.server import application, pfd

FLOW = "permit out 6 from 192.0.2.0/24 80,443 to assigned"
EXPECTED = {
    "Bücher": application(
        "Bücher", pfd("domains", domainNames=["xn--bcher-kva.example"]), pfd("urls", urls=["http://a/b"])
    ),
    "007": application("007", pfd("both", domainNames=["b.example"], flowDescriptions=[FLOW])),
}
ROWS = [
    ["Application", "PFD", "Domain", "URL", "Flow"],
    ["Bücher", "", "bücher.example", "", ""],
    ["Bücher", "", "", "http://a/b", ""],
    ["007", "both", "b.example", "", ""],
    ["007", "both", "", "", FLOW],
]
YAML = f"""Bücher:
  domains: [bücher.example]
  urls: http://a/b
007:
  pfds:
    both:
      domains: [b.example]
      flows:
        - {FLOW}
"""


def table(rows=ROWS, **options):
    csv.writer(text := io.StringIO(), **{"lineterminator": "\n", **options}).writerows(rows)
    return text.getvalue()


def workbook(rows, edit=lambda _: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([cell or None for cell in row])
    edit(book)
    book.save(file := io.BytesIO())
    return file.getvalue()


def merge_names(book):
    book.active.merge_cells("A2:A3")
    book.create_sheet("Notes", 0)["A1"] = "Ask before changing."


FORMS = {
    "plain.csv": table(),
    "semicolons.csv": "sep=;\n" + table(delimiter=";"),
    "tabs.tsv": table(delimiter="\t"),
    "unicode text.txt": table(delimiter="\t"),
    "title and empty rows.csv": table(
        [["Zero-rated, 2026"], [], ROWS[0], [""] * 5, *ROWS[1:3], [], ROWS[0], *ROWS[3:]]
    ),
    "reordered.CSV": table(
        [[cell.upper() + " " for cell in ROWS[0][::-1]] + ["Comment"], *([*row[::-1], "x"] for row in ROWS[1:])]
    ),
    "padded.csv": table([[f" {cell}\xa0" for cell in row] for row in ROWS], quoting=csv.QUOTE_ALL),
    "decomposed.csv": table().replace("ü", "u\u0308"),
    "short.yaml": YAML,
    "wrapped.yml": "applications:\n" + re.sub("(?m)^", "  ", YAML),
    "body.json": json.dumps({"supportedFeatures": "0", "pfdDatas": EXPECTED}, indent="\t", ensure_ascii=False),
    "listing.json": json.dumps(
        [{"self": "x", "pfdDatas": {key: {**data, "self": "y"}}} for key, data in EXPECTED.items()]
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_in_every_encoding(read, name):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"):
        for line_end in ("\n", "\r\n", "\r") if (name, encoding) != ("decomposed.csv", "cp1252") else ():
            assert read({name: FORMS[name].replace("\n", line_end).encode(encoding)}).applications == EXPECTED


@pytest.mark.parametrize(
    "content", [workbook([["A title"], [], *ROWS]), workbook(ROWS, merge_names)], ids=["title", "merged"]
)
def test_workbooks(read, content):
    assert read({"book.xlsx": content, "~$book.xlsx": b"lock", "README.md": "# Hello"}).applications == EXPECTED


def test_a_guessed_code_page_is_announced_or_asked_for(read):
    assert "t.csv:2: read 'Bücher' as Windows-1252" in read({"t.csv": table().encode("cp1252")}).notes[0]
    russian = {"t.csv": "Application,Domain\nПочта,почта.рф\n".encode("cp1251")}  # noqa: RUF001
    with pytest.raises(FaultyFiles) as raised:
        read(russian)
    assert re.search(r"t\.csv:2: cannot tell the encoding .* --encoding", raised.value.lines[0])
    assert read(russian, "cp1251").applications["Почта"]["pfds"]["domains"]["domainNames"] == ["xn--80a1acny.xn--p1ai"]


def test_names_that_differ_only_in_case_are_pointed_out(read):
    assert "differ only in case" in read({"t.csv": "Application,Domain\nweb,a.com\nWEB,b.com\n"}).notes[0]


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_a_row_that_reads_like_a_header_is_data(read, form):
    applications = {"app": application("app", pfd("domains", domainNames=[r"(^|\.)app$", "host"]))}
    assert read({f"t.{form}": export_applications(applications, form)}).applications == applications


def test_lists(read):
    base = (
        "Ads.example @ads # comment\nfull:cn.example @cn @ads\nkeyword:a.b @cn\nregexp:abc\ndomain:other.example @!cn\n"
    )
    files = {
        "base": base,
        "ads.txt": "include:base @ads @-cn\nads.example",
        "net.list": "192.0.2.0/24\n\n::1\n*.x.example\n",
    }
    found = {key: data["pfds"] for key, data in read(files).applications.items()}
    assert found["base"]["domains"]["domainNames"] == [
        r"(^|\.)ads\.example$",
        "cn.example",
        r".*a\.b.*",
        "(abc)",
        r"(^|\.)other\.example$",
    ]
    assert found["ads"] == {"domains": pfd("domains", domainNames=[r"(^|\.)ads\.example$"])}
    assert found["net"]["flows"]["flowDescriptions"] == [
        f"permit out ip from {net} to assigned" for net in ("192.0.2.0/24", "::1")
    ]


HEAD = "Application,PFD,Domain,URL,Flow\n"


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"t.csv": "a,b\n1,2"}, "t.csv:1: found no header"),
        ({"t.csv": "Application,URL,Domian\na,u,d"}, "t.csv:1: the column 'Domian' is unknown"),
        ({"t.csv": "Application,URL,urls\na,u,v"}, "t.csv:1: there are two columns"),
        ({"t.csv": HEAD + "\n,,a.com"}, "t.csv:3: a row needs an application"),
        ({"t.csv": HEAD + "a,,a.com,http://a/"}, "t.csv:2: must these filters all match"),
        ({"t.csv": HEAD + f"a,,,,{FLOW}"}, "t.csv:2: '443 to assigned' is under no column"),
        ({"t.csv": HEAD + 'a,,"a.com\nb,,b.com\n'}, "t.csv:2: the quotation marks"),
        ({"t.csv": HEAD + "a,,a.com b.com"}, "t.csv:2: 'a.com b.com' is not one domain"),
        ({"t.csv": HEAD + "a,,,,permit out ip"}, "t.csv:2: the rule ends"),
        ({"t.csv": HEAD + "\x1b[32ma,,a.com"}, "t.csv:2: '\\x1b[32ma' has a control character"),
        ({"t.csv": HEAD + "a,,a.com\0"}, "t.csv: this is not a text file"),
        ({"t.csv": HEAD + "BÃ¼cher,,a.com"}, "t.csv:2: 'BÃ¼cher' was garbled"),
        ({"t.csv": "Application,URL,Allowed delay\na,u,1.000"}, "t.csv:2: the allowed delay"),
        ({"t.csv": "Application,URL,Allowed delay\na,u,3.6E+03\na,v,60"}, "t.csv:3: allowedDelay is 60 here but 3600"),
        ({"t.xlsx": workbook([ROWS[0], ["a", "", "=A1"]])}, "t.xlsx[Sheet]:2: C2 is a formula"),
        ({"t.xlsx": workbook([ROWS[0], [date(2026, 1, 2), "", "a.com"]])}, "t.xlsx[Sheet]:2: A2 is not text"),
        ({"t.xlsx": b"PK"}, "t.xlsx: this is not a readable"),
        ({"t.xls": b"x"}, "t.xls: save this workbook as .xlsx"),
        ({"t.yaml": "a:\n  domains:\n  - *.a.com"}, "t.yaml:3: not valid YAML"),
        ({"t.yaml": "a: {urls: [u]}\na: {urls: [v]}"}, "t.yaml:2: 'a' occurs twice"),
        ({"t.yaml": "a:\n  domians: [a.com]"}, "t.yaml:2: 'domians' is unknown"),
        ({"t.yaml": "a:\n  pfds:\n    p: {domains: a.com, urlz: u}"}, "t.yaml:3: 'urlz' is unknown"),
        (
            {"t.json": '{"externalAppId": "a", "pfds": {"p": {"urls": ["u"], "x": ' + "[" * 600 + "]" * 600 + "}}}"},
            "t.json:1: a member may be nested 100 deep at most",
        ),
        ({"t.yaml": "a:\n  urls: [u]\nb:\n"}, "t.yaml:3: 'b': an application needs at least one PFD"),
        (
            {"t.yaml": "a:\n  pfds:\n    p: {urls: [u], dnProtocol: TLS_SNI}"},
            "t.yaml:3: 'a': dnProtocol needs domainNames",
        ),
        ({"t.yaml": "[" * 100_000}, "t.yaml:1: not valid YAML"),
        ({"t.json": '{"a": {\n"urls": ["u"],\n}}'}, "t.json:3: not valid JSON"),
        ({"t.json": '{"pfdDatas": {"a": {\n"externalAppId": "b", "pfds": {}}}}'}, "t.json:2: externalAppId differs"),
        ({"t.json": '{"\\ud800": {}}'}, "t.json: cannot be read"),
        ({"t.yaml": "# nothing"}, "t.yaml:1: there are no applications"),
        ({"t.yaml": "applications:"}, "t.yaml:1: there are no applications"),
        ({"t.json": " "}, "t.json: the file is empty"),
        ({"a": "a.com\nhttp://b.com/"}, "a:2: expected a name"),
        ({"a": "a.com\n192.0.2.1/24"}, "a:2: 192.0.2.1/24 has address bits"),
        ({"a": "192.0.2.300"}, "a:1: '192.0.2.300' is not an IP address"),
        ({"a": "regexp:(?=a)"}, "a:1: not a valid regular expression"),
        ({"a": "include:../b"}, "a:1: '../b' is not the name of a list"),
        ({"a": "include:b"}, "a:1: there is no list named 'b'"),
        ({"a": "include:b", "b": "b.com\ninclude:a"}, "b:2: the lists include each other: a > b > a"),
        ({"a": "a.com", "t.csv": HEAD + "a,,b.com"}, "t.csv:2: the application 'a' is also in"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_wrong_is_reported_with_file_and_line(read, tmp_path, files, expected):
    with pytest.raises(FaultyFiles) as raised:
        read(files)
    assert raised.value.lines[0].startswith(f"{tmp_path}/{expected}")


FORMULAS = ["=1+1", "+1", "-1", "@SUM(A1)", "'=x", "a;=1"]


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_a_cell_never_becomes_a_formula(read, form):
    applications = {text: application(text, pfd(text, urls=[text])) for text in FORMULAS}
    content = export_applications(applications, form)
    if form == "csv":
        rows = csv.reader(io.StringIO(content.decode("utf-8-sig")))
        assert not [cell for row in rows for cell in row if cell.startswith(("=", "+", "-", "@"))]
    else:
        cells = [cell for row in openpyxl.load_workbook(io.BytesIO(content)).active for cell in row if cell.value]
        assert {cell.data_type for cell in cells} == {"s"}
    assert read({f"t.{form}": content}).applications == applications


ODD = st.sampled_from(
    ["no", "1.10", "null", "~", " a ", "ü", "#", "pfdDatas", "applications", "domains", "a\nb", "\0", "*", "😀"]
)
PFDS = st.fixed_dictionaries(
    {"domainNames": st.lists(ODD, min_size=1)}, optional={"urls": st.just(["", "u"]), "dnProtocol": ODD}
)


@settings(max_examples=60)
@given(
    st.dictionaries(ODD, st.dictionaries(ODD, PFDS, min_size=1, max_size=2), max_size=2),
    st.sampled_from(["yaml", "json", "csv"]),
)
def test_an_export_reads_back_exactly_or_a_table_says_that_it_cannot(tmp_path_factory, shapes, form):
    applications = {
        key: application(key, *(pfd(name, **each) for name, each in pfds.items())) for key, pfds in shapes.items()
    }
    file = tmp_path_factory.mktemp("export") / f"t.{form}"
    try:
        file.write_bytes(export_applications(applications, form))
    except SetupError:
        assert form == "csv"
        return
    assert read_catalogue(file).applications.keys() == applications.keys()
    for key, data in read_catalogue(file).applications.items():
        for name, each in applications[key]["pfds"].items():
            assert {m: set(v) for m, v in data["pfds"][name].items()} == {m: set(v) for m, v in each.items()}


def flows_of(found, pfd_id="flows"):
    return [rule.removeprefix("permit out ") for rule in found["pfds"][pfd_id]["flowDescriptions"]]


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_port_and_protocol_columns_narrow_the_rule(read, form):
    rows = [
        ["Application", "Flow", "Domain", "Port", "Protocol"],
        ["a", "192.0.2.0/24", "", "443", "TCP"],
        ["a", "192.0.2.9", "", "5060-5061, 80", ""],
        ["a", "2001:db8::/32", "", "", "tcp/udp"],
        ["a", "198.51.100.1", "", "any", "any"],
        ["a", "", "a.example", "8443", "tcp"],
    ]
    catalogue = read({f"t.{form}": table(rows) if form == "csv" else workbook(rows)})
    found = catalogue.applications["a"]
    assert flows_of(found) == [
        "6 from 192.0.2.0/24 443 to assigned",
        "ip from 192.0.2.9 5060-5061 to assigned",
        "ip from 192.0.2.9 80 to assigned",
        "6 from 2001:db8::/32 to assigned",
        "17 from 2001:db8::/32 to assigned",
        "ip from 198.51.100.1 to assigned",
    ]
    assert found["pfds"]["domains-tcp-8443"]["domainNames"] == ["a.example"]
    assert flows_of(found, "domains-tcp-8443") == ["6 from any 8443 to assigned"]
    assert not catalogue.notes


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("a,,,192.0.2.1,https,", "the port 'https' is not a number"),
        ("a,,,192.0.2.1,90-80,", "the port '90-80' is not a number"),
        ('a,,,192.0.2.1,"8,080",', "the port '8,080' has a thousands separator"),
        ("a,,,192.0.2.1,,https", "the protocol 'https' is not tcp, udp"),
        ("a,,,192.0.2.1,80,icmp", "protocol 1 has no ports"),
        ("a,,,permit out ip from any to assigned,80,", "a port or a protocol goes with an address"),
        ("a,p,a.example,,80,\na,p,b.example,,81,", "the PFD 'p' has other ports in another row"),
    ],
)
def test_a_port_that_is_not_understood_is_a_fault(faults, row, expected):
    assert faults({"t.csv": f"Application,PFD,Domain,Flow,Port,Protocol\n{row}"})[0].startswith(f"t.csv:2: {expected}")


@pytest.mark.parametrize("title", ["Source port", "DestPort", "dport", "PortNo", "Porst", "L4 protocol"])
def test_a_column_that_would_narrow_the_rule_is_never_ignored(faults, read, title):
    assert "cannot be ignored" in faults({"t.csv": f"Application,Flow,{title}\na,192.0.2.1,80"})[0]
    assert read({"t.csv": "Application,Flow,Support,Portal\na,192.0.2.1,x,y"}).applications


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("PfdData", application("a", pfd("p"))),
        ("Fetch of one", {"applicationId": "a", "pfds": [pfd("p")], "cachingTime": "2030-01-01T00:00:00Z"}),
        ("Fetch", [{"applicationId": "a", "pfds": [pfd("p")], "pfdTimestamp": "2030-01-01T00:00:00Z"}]),
        ("free5GC", {"info": {"version": 1}, "pfdDataForApp": [{"applicationId": "a", "pfds": [pfd("p")]}]}),
    ],
)
def test_the_standards_other_shapes(read, name, content):
    assert read({f"{name}.json": json.dumps(content)}).applications == {"a": application("a", pfd("p"))}


def test_a_partial_pull_is_no_catalogue(faults):
    entry = {"applicationId": "a", "partialFlag": True, "pfds": [pfd("p")]}
    assert "not all of its PFDs" in faults({"t.json": json.dumps([entry])})[0]


def test_aliases_work_up_to_a_limit(read, faults):
    shared = read({"t.yaml": "a: {domains: &names [a.example]}\nb: {domains: *names}"}).applications
    assert shared["b"]["pfds"] == shared["a"]["pfds"]
    names, pfds = ", ".join(f"n{n}.example" for n in range(500)), ", ".join(f"p{n}: *p" for n in range(500))
    text = f"a: &a {{pfds: {{p: &p {{domains: [{names}]}}, {pfds}}}}}\n" + "".join(f"a{n}: *a\n" for n in range(500))
    assert faults({"t.yaml": text}) == ["t.yaml:2: aliases may stand for 500,000 values at most"]
    assert faults({"t.yaml": "a: &a {pfds: *a}"}) == ["t.yaml:1: aliases may stand for 500,000 values at most"]


def test_a_range_merged_over_whole_columns_is_named(faults):
    source, changed = zipfile.ZipFile(io.BytesIO(workbook(ROWS, merge_names))), io.BytesIO()
    with zipfile.ZipFile(changed, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, source.read(name).replace(b"A2:A3", b"F1:Z1048576"))
    assert faults({"t.xlsx": changed.getvalue()}) == [
        "t.xlsx: merged or linked ranges may span 200,000 cells at most: unmerge F1:Z1048576"
    ]


@pytest.mark.parametrize(
    ("text", "line", "what"),
    [
        ("a:\n\tdomains: [a.example]\n", 2, "a tab"),
        ("a:\n  domains:\n  \t- a.example\n", 3, "a tab"),
        ("a:\n\xa0\xa0domains: [a.example]\n", 2, "a no-break space"),
        ("a:\n  domains:\xa0[a.example]\n", 2, "a no-break space"),
        ("a:\n  domains:\n    -\xa0a.example\n", 3, "a no-break space"),
    ],
)
def test_a_space_that_is_none_is_named(faults, text, line, what):
    assert faults({"t.yaml": text}) == [
        f"t.yaml:{line}: not valid YAML: this line has {what} where YAML needs plain spaces"
    ]
