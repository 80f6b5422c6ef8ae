"""Finding a request's operation, and reading its query."""

import pytest

from pfdf.errors import Problem
from pfdf.openapi.release import Release
from pfdf.web.operations import Operations
from pfdf.web.queries import read_query

ROOT = b"/nnef-pfdmanagement/v1"


@pytest.fixture(scope="module")
def operations():
    return Operations(Release.load(), ["smf"], strict=False)


@pytest.mark.parametrize(
    ("method", "path", "template", "variables"),
    [
        ("GET", b"/applications/a%2Fb", "/applications/{appId}", {"app_id": "a/b"}),
        ("GET", b"/applications/", "/applications", {}),
        ("POST", b"/applications/partialpull", "/applications/partialpull", {}),
        ("GET", b"/applications/partialpull", "/applications/{appId}", {"app_id": "partialpull"}),
    ],
)
def test_a_path_leads_to_its_operation(operations, method, path, template, variables):
    operation, path_variables = operations.find(method, ROOT + path)
    assert (operation.path, path_variables) == (template, variables)


@pytest.mark.parametrize(
    ("method", "path", "cause"),
    [
        ("GET", b"/nnef-pfdmanagement/v2/applications", "INVALID_API"),
        ("DELETE", ROOT + b"/applications/a", "METHOD_NOT_ALLOWED"),
        ("GET", ROOT + b"/applications/a/b", "RESOURCE_URI_STRUCTURE_NOT_FOUND"),
        ("GET", ROOT + b"/applications/%ff", "INVALID_MSG_FORMAT"),
    ],
)
def test_a_wrong_path_within_an_api_is_refused_with_its_cause(operations, method, path, cause):
    with pytest.raises(Problem) as refusal:
        operations.find(method, path)
    assert refusal.value.cause == cause


def test_a_list_is_split_at_commas_that_are_not_escaped(operations):
    fetch, _ = operations.find("GET", ROOT + b"/applications")
    query = b"application-ids=a,b%2Cc&application-ids=d+e&unknown=1"
    assert read_query(fetch, query) == {"application_ids": ["a", "b,c", "d e"]}


def test_a_write_refuses_an_unknown_parameter(operations):
    subscribe, _ = operations.find("POST", ROOT + b"/subscriptions")
    with pytest.raises(Problem, match="query unknown: this operation has no such parameter"):
        read_query(subscribe, b"unknown=1")
