"""TS 29.551: an SMF fetches."""

import pytest
from pyreqwest.client import SyncClientBuilder

from tests.support.official import reference_folder
from tests.support.server import SMF, application, pfd, unique


def test_an_unknown_application_is_404_with_problem_details(server):
    answer = server.get(f"{SMF}/applications/{unique()}")
    assert (answer.status_code, answer.headers["Content-Type"]) == (404, "application/problem+json")
    assert answer.json()["status"] == 404


def test_fetch_works_over_h2c_on_the_same_port(server):
    key, _ = server.add()
    with SyncClientBuilder().no_proxy().http2_prior_knowledge().build() as client:
        answer = client.get(f"{server.url}{SMF}/applications/{key}").build().send()
        assert (answer.version, answer.json()) == ("HTTP/2.0", {"applicationId": key, "pfds": [pfd()]})


@pytest.mark.parametrize(
    "target",
    [
        "?application-ids={b},unknown,{a},{b}",
        "?application-ids={b}&application-ids={a}",
        "?application-ids={b}%2C{a}",
        "/?application-ids={b},,{a}&unknown=1",
    ],
)
def test_lists_are_taken_in_every_spelling_and_answered_in_order(server, target):
    a, b = server.add()[0], server.add()[0]
    found = server.expect(200, "GET", f"{SMF}/applications" + target.format(a=a, b=b))
    assert [entry["applicationId"] for entry in found] == [b, a]


def test_an_escaped_comma_stays_within_an_id_that_exists(server):
    a, b = server.add()[0], server.add()[0]
    server.add(app_id=f"{a},{b}")
    assert list(server.held([f"{a},{b}"])) == [f"{a},{b}"]


def test_only_unknown_ids_give_an_empty_list(server):
    assert server.held([unique()]) == server.held([""]) == {}


def test_200_ids_in_one_query(server):
    keys = [unique("a-rather-long-application-id") for _ in range(200)]
    server.provision(*map(application, keys))
    assert list(server.held(keys)) == keys


@pytest.mark.parametrize(
    ("query", "cause", "name"),
    [
        ("", "MANDATORY_QUERY_PARAM_MISSING", "application-ids"),
        ("application-ids=%FF", "MANDATORY_QUERY_PARAM_INCORRECT", "application-ids"),
        ("application-ids=a&supported-features=xyz", "OPTIONAL_QUERY_PARAM_INCORRECT", "supported-features"),
        ("application-ids=a&supported-features=1%0A", "OPTIONAL_QUERY_PARAM_INCORRECT", "supported-features"),
        (
            "application-ids=a&supported-features=1&supported-features=2",
            "OPTIONAL_QUERY_PARAM_INCORRECT",
            "supported-features",
        ),
    ],
)
def test_a_bad_query_names_its_parameter(server, query, cause, name):
    problem = server.expect(400, "GET", f"{SMF}/applications?{query}")
    assert (problem["cause"], problem["invalidParams"][0]["param"]) == (cause, f"query {name}")


def test_every_real_domain_list_is_provisioned_and_read_back(start):
    lists = {}
    for path in reference_folder("PFDF_DOMAIN_LISTS").iterdir():
        rules = (line.partition("#")[0].strip() for line in path.read_text("utf-8").splitlines())
        lists[path.name] = pfd("domains", domainNames=[rule.split()[0] for rule in rules if rule])
    assert len(lists) > 1000
    server = start()
    assert "pfdReports" not in server.provision(*(application(name, each) for name, each in lists.items()))
    for name, each in lists.items():
        assert server.fetch(name) == {"applicationId": name, "pfds": [each]}
