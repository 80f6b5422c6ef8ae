"""The less usual faults of documents, sources and lists, each with its place and its reason."""

import pytest

from pfdf.catalogue import reading, sources
from pfdf.catalogue.download import without_secrets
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


@pytest.mark.parametrize("content", ["# Nothing yet\n", "---\n---\n", "pfdDataForApp:\n"])
def test_a_file_that_was_left_empty_is_refused_beside_others_too(faults, content):
    (fault,) = faults({"a.yaml": "a: {domains: [a.example]}\n---\n", "b.yaml": content})
    assert fault.startswith("b.yaml:")
    assert "there are no applications here" in fault


@pytest.mark.parametrize("password", ["secret/x", "secret?x", "secret#x"])
def test_a_sources_unescaped_password_is_not_shown(faults, password):
    (fault,) = faults({"a.yaml": f"a: {{from: 'http://user:{password}@127.0.0.1:9/list.txt'}}\n"})
    assert "%2F" in fault
    assert "secret" not in fault


def test_an_at_sign_in_a_path_or_query_is_not_taken_for_the_end_of_a_password():
    assert without_secrets("https://host:8443/repo@main/list?to=a@b&token=x") == "https://host:8443/repo@main/list"
