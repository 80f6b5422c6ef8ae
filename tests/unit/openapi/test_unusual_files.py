"""What `make regenerate` makes of OpenAPI files that are faulty or unlike today's."""

import json

import pytest
from click.testing import CliRunner

from pfdf.errors import BadRequest, SetupError
from pfdf.openapi import bundle, regenerate
from pfdf.openapi.compare import compare
from pfdf.openapi.schemas import Schema

NAME = "#/components/schemas/Name"


def api(schema, **schemas):
    """A document with one operation, which answers with `schema`."""
    response = {"description": "", "content": {"application/json": {"schema": schema}}}
    return {
        "openapi": "3.0.0",
        "info": {"title": "", "version": "1"},
        "servers": [{"url": "/"}],
        "paths": {"/names": {"get": {"responses": {"200": response}}}},
        "components": {"schemas": schemas},
    }


@pytest.fixture
def specs(tmp_path, monkeypatch):
    """A folder of OpenAPI files, whose only API is in main.yaml."""
    monkeypatch.setattr(bundle, "API_FILES", {"af": bundle.ApiFiles("main.yaml")})
    return tmp_path


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a: [", r"main.yaml is not valid YAML: .* line \d"),
        ("<html>", "main.yaml is not an OpenAPI document"),
        ("openapi: 3.0.0", "main.yaml has no paths or no servers"),
        (json.dumps(api({"$ref": NAME})), "main.yaml lacks components/schemas/Name"),
        (json.dumps(api({"$ref": "#/info"})), "main.yaml: the reference #/info does not name a component"),
    ],
)
def test_a_faulty_file_is_named_with_its_fault(specs, content, message):
    (specs / "main.yaml").write_text(content)
    with pytest.raises(SetupError, match=message):
        bundle.bundle_all(specs)


def test_types_of_one_name_in_two_files_stay_apart(specs):
    both = {"anyOf": [{"$ref": NAME}, {"$ref": f"other.yaml{NAME}"}]}
    (specs / "main.yaml").write_text(json.dumps(api(both, Name={"type": "string"})))
    (specs / "other.yaml").write_text(json.dumps(api({}, Name={"type": "integer"})))

    schemas = bundle.bundle_all(specs)["af"]["components"]["schemas"]

    assert schemas == {"Name": {"type": "string"}, "other_Name": {"type": "integer"}}


def test_a_lost_value_and_a_new_limit_are_reported():
    old = api({"$ref": NAME}, Name={"type": "string", "enum": ["A", "B"]})
    new = api({"$ref": NAME}, Name={"type": "string", "enum": ["A"], "maxLength": 1})

    assert [change.detail for change in compare(old, new)] == ["enum loses B", "maxLength unset -> 1"]


def test_an_operation_without_a_handler_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(regenerate, "GENERATED", tmp_path)

    assert regenerate._report_lines({"af": api({})}) == ["af: no handler for GET /names"]


def test_a_missing_folder_is_one_line_of_error(tmp_path):
    result = CliRunner().invoke(regenerate.main, ["--check", "--specs", str(tmp_path / "typo")])

    assert result.exit_code == 1
    assert result.output.startswith(f"Error: cannot read {tmp_path}/typo/")


def test_source_that_the_formatter_refuses_is_an_error():
    with pytest.raises(SetupError, match="ruff failed"):
        regenerate._formatted("class (")


def test_a_type_that_contains_itself_is_checked_at_its_first_level():
    name = {"type": "object", "properties": {"text": {"type": "string"}, "parent": {"$ref": NAME}}}
    schema = Schema(api({}, Name=name), {"$ref": NAME})

    schema.check({"text": "a", "parent": {"text": "b"}})
    with pytest.raises(BadRequest):
        schema.check({"text": 1})
