"""The less usual faults of documents, sources and lists, each with its place and its reason."""

import pytest

from pfdf.catalogue import reading, sources
from pfdf.catalogue.reading import read_catalogue
from pfdf.errors import FaultyFiles


def selecting(select):
    return f"a: {{from: {{source: p.json, select: '{select}'}}}}"


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, "the folder has no files"),
        ({"a\tb.txt": "a.example"}, "the file's name is not printable"),
        ({"a": "192.0.2.1 video"}, "a:1: only host names, as in a hosts file, or @attributes"),
        ({"a": "0.0.0.0 video"}, "a: it has no entry that a PFD can express: host name without a dot (1)"),
        ({"a": "a.example.80"}, "a:1: 'a.example.80' is not a host name"),
        ({"a.yaml": "payload: [a.example]\nother: 1"}, "a.yaml:2: expected only `payload`"),
        ({"a.json": '{"rules": [}'}, "a.json:1: not valid JSON"),
        ({"a.json": '[{"rules": []}]'}, "a.json:1: expected names"),
        ({"a.yaml": "applications: {}\nb: {}"}, "a.yaml:2: 'b' stands beside `applications`"),
        ({"a.yaml": "pfdDataForApp: [{pfds: []}]"}, "a.yaml:1: this has no applicationId"),
        ({"a.yaml": "a: {domains: a.example}\n---\na: {}"}, "a.yaml:3: the application 'a' is also in a.yaml:1"),
        ({"a.yaml": "a: {domains: a.example, pfds: {domains: {}}}"}, "a.yaml:1: the PFD 'domains' is also made"),
        ({"a.yaml": "a: {domains: [[x]]}"}, "a.yaml:1: expected text here"),
        ({"a.yaml": "a: {from: {select: x}}"}, "a.yaml:1: each item of `from` has source"),
        ({"a.yaml": "a: {from: {source: x, ports: 99999}}"}, "99999"),
        ({"a.yaml": "a: {from: .}"}, "it is not a file"),
        ({"a.yaml": selecting("x"), "p.json": "text"}, "`select` needs JSON"),
        ({"a.yaml": selecting("x"), "p.json": '{"x": "a.example/a b"}'}, "is not a plain URL"),
    ],
)
def test_a_fault_says_where_and_why(faults, files, expected):
    assert expected in faults(files)[0]


def test_a_missing_file_is_a_fault(tmp_path):
    with pytest.raises(FaultyFiles) as raised:
        read_catalogue(tmp_path / "missing.yaml")
    assert raised.value.lines == [f"{tmp_path}/missing.yaml: No such file or directory"]


def test_files_and_sources_have_a_greatest_size(faults, monkeypatch):
    monkeypatch.setattr(reading, "MAX_FILE_BYTES", 20)
    monkeypatch.setattr(sources, "MAX_BYTES", 20)
    long_list = "a.example\n" * 3
    found = faults({"a.yaml": "a: {from: b}", "b": long_list, "c": long_list})
    assert found == ["a.yaml:1: the source b: it has more than 20 bytes", "c: a file may have 20 bytes at most"]


def test_a_selected_name_with_a_leading_dot_means_its_subdomains(read):
    catalogue = read({"a.yaml": selecting("x"), "p.json": '{"x": ".a.example"}'})
    assert catalogue.applications["a"]["pfds"]["domains"]["domainNames"] == ["*.a.example"]
