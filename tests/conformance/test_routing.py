"""Connexion finds each request's operation, and checks what the OpenAPI files say of its parameters."""

import shutil

import pytest
import yaml

from tests.support.official import reference_folder
from tests.support.server import AF, SMF, application, transaction, unique

SUBSCRIPTION = {"notifyUri": "http://127.0.0.1:1/", "supportedFeatures": "0"}


def refusal(server, method, path, body=None, **options):
    """The status, the cause and the faulty places of a request's answer."""
    answer = server.session.request(method, server.url + path, json=body, allow_redirects=False, **options)
    assert answer.headers["Content-Type"] == "application/problem+json"
    problem = answer.json()
    return answer.status_code, problem["cause"], *(each["param"] for each in problem.get("invalidParams", ()))


def test_an_escaped_slash_is_no_separator_and_a_literal_path_is_still_an_id_for_other_methods(server):
    links = server.provision(application("a/b"), application("partialpull"), af=unique())["pfdDatas"]
    assert server.expect(200, "GET", links["a/b"]["self"])["externalAppId"] == "a/b"
    assert server.expect(200, "GET", f"{SMF}/applications/a%2Fb")["applicationId"] == "a/b"
    assert server.expect(200, "GET", f"{SMF}/applications/partialpull")["applicationId"] == "partialpull"


@pytest.mark.parametrize(
    ("method", "path", "status", "cause"),
    [
        ("GET", "/nnef-pfdmanagement/v2/applications", 400, "INVALID_API"),
        ("DELETE", f"{SMF}/applications/a", 405, "METHOD_NOT_ALLOWED"),
        ("GET", f"{SMF}/applications/a/b", 404, "RESOURCE_URI_STRUCTURE_NOT_FOUND"),
        ("GET", f"{SMF}/applications/a/", 404, "RESOURCE_URI_STRUCTURE_NOT_FOUND"),
        ("GET", f"{AF}/af/transactions//", 404, "RESOURCE_URI_STRUCTURE_NOT_FOUND"),
        ("GET", SMF, 404, "RESOURCE_URI_STRUCTURE_NOT_FOUND"),
        ("GET", f"{SMF}/applications/%ff", 400, "INVALID_MSG_FORMAT"),
        ("GET", f"{AF}/%ff/transactions", 400, "INVALID_MSG_FORMAT"),
    ],
)
def test_a_wrong_path_within_an_api_is_refused_with_its_cause(server, method, path, status, cause):
    assert refusal(server, method, path) == (status, cause)


def test_a_list_is_split_at_commas_that_are_not_escaped(server):
    ids = [unique(), f"{unique()},c", f"{unique()} e"]
    server.provision(*map(application, ids))
    query = f"application-ids={ids[0]},{ids[1].replace(',', '%2C')}&application-ids={ids[2].replace(' ', '+')}&other=1"
    assert [each["applicationId"] for each in server.expect(200, "GET", f"{SMF}/applications/?{query}")] == ids


def test_a_write_refuses_an_unknown_parameter(server):
    expected = 400, "INVALID_QUERY_PARAM", "query unknown"
    assert refusal(server, "POST", f"{SMF}/subscriptions?unknown=1", SUBSCRIPTION) == expected


def test_a_large_form_for_the_console_gets_413(server):
    assert refusal(server, "POST", "/console/login", data=bytes(32_001))[0] == 413


def restrict(file, path, method, variable):
    """Edit an OpenAPI file: a path variable gets a `maxLength`, and its operation a required header."""
    document = yaml.safe_load(file.read_text())
    resource = document["paths"][path]
    parameters = resource[method].setdefault("parameters", [])
    (definition,) = [each for each in parameters + resource.get("parameters", []) if each["name"] == variable]
    definition["schema"] = {"type": "string", "maxLength": 5}
    parameters.append({"name": "X-Site", "in": "header", "required": True, "schema": {"type": "integer"}})
    file.write_text(yaml.safe_dump(document))


@pytest.mark.parametrize("fast_fetch", [True, False])
def test_a_new_releases_path_schemas_and_headers_are_checked_with_no_change_of_code(start, tmp_path, fast_fetch):
    folder = shutil.copytree(reference_folder() / "Rel-19", tmp_path / "release", copy_function=shutil.copyfile)
    restrict(folder / "TS29122_PfdManagement.yaml", "/{scsAsId}/transactions", "post", "scsAsId")
    restrict(folder / "TS29551_Nnef_PFDmanagement.yaml", "/applications/{appId}", "get", "appId")
    server = start(specs=folder, fast_fetch=fast_fetch, release=None)

    site = {"X-Site": "7"}
    for method, template, body, variable, status in (
        ("POST", AF + "/{}/transactions", transaction(application("short")), "{scsAsId}", 201),
        ("GET", SMF + "/applications/{}", None, "{appId}", 200),
    ):
        path = template.format("short")
        too_long = refusal(server, method, template.format("longer"), body, headers=site)
        assert too_long == (400, "MANDATORY_IE_INCORRECT", variable)
        assert refusal(server, method, path, body) == (400, "MANDATORY_IE_MISSING", "header X-Site")
        no_number = refusal(server, method, path, body, headers={"X-Site": "north"})
        assert no_number == (400, "MANDATORY_IE_INCORRECT", "header X-Site")
        server.expect(status, method, path, body, headers=site)
