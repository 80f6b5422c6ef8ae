"""What is refused, how, and what real clients get away with."""

import http.client
import json
import socket
from contextlib import closing

import pytest

from tests.support.server import AF, SMF, Server, application, pfd, transaction, unique

CREATE = f"{AF}/af/transactions"


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("strict"), strict=True) as running:
        yield running


def places(problem):
    return [each["param"] for each in problem["invalidParams"]]


@pytest.mark.parametrize(
    "rule",
    [
        "permit out ip",
        "permit out 256 from any to any",
        "permit out 6 from any 90-80 to any",
        "permit out ip from ::/129 to any",
    ],
)
def test_a_bad_flow_description_is_pointed_at_and_nothing_is_stored(server, rule):
    good, flows = unique(), pfd("f~", flowDescriptions=["permit out ip from any to any", rule])
    problem = server.expect(400, "POST", CREATE, transaction(application(good), application("a/b", flows)))
    assert places(problem) == ["/pfdDatas/a~1b/pfds/f~0/flowDescriptions/1"]
    assert server.fetch(good) is None


@pytest.mark.parametrize(
    ("data", "cause", "place"),
    [
        ({"pfds": {"p": pfd()}}, "MANDATORY_IE_MISSING", "/externalAppId"),
        (application("other"), "MANDATORY_IE_INCORRECT", "/externalAppId"),
        ({"externalAppId": "a", "pfds": {}}, "MANDATORY_IE_INCORRECT", "/pfds"),
        ({"externalAppId": "a", "pfds": {"q": pfd("p")}}, "MANDATORY_IE_INCORRECT", "/pfds/q/pfdId"),
        (application("a", {"pfdId": "p"}), "MANDATORY_IE_MISSING", "/pfds/p"),
        (application("a", pfd(urls=[])), "MANDATORY_IE_MISSING", "/pfds/p"),
        (application("a", pfd(urls=["u"], dnProtocol="TLS_SNI")), "OPTIONAL_IE_INCORRECT", "/pfds/p/dnProtocol"),
        (application("a", pfd(urls="u")), "INVALID_MSG_FORMAT", "/pfds/p/urls"),
        (application("a", allowedDelay=-1), "INVALID_MSG_FORMAT", "/allowedDelay"),
        (None, "INVALID_MSG_FORMAT", ""),
    ],
)
def test_a_faulty_application_is_refused_with_cause_and_place(server, data, cause, place):
    problem = server.expect(400, "POST", CREATE, {"pfdDatas": {"a": data}})
    assert (problem["cause"], places(problem)) == (cause, [f"/pfdDatas/a{place}"])


@pytest.mark.parametrize("key", ["", "x" * 2049])
def test_an_id_that_no_uri_could_name_is_refused(server, key):
    assert server.expect(400, "POST", CREATE, transaction(application(key)))["cause"] == "MANDATORY_IE_INCORRECT"


@pytest.mark.parametrize(
    "body", [b"", b"{", b"null", b"[]", b'{"pfdDatas": NaN}', b'{"x": "\xff"}', b'{"x": "\\ud800"}', b"{} {}", b"1e999"]
)
def test_what_is_not_a_json_object_is_refused(server, body):
    assert server.expect(400, "POST", CREATE, body)["cause"] == "INVALID_MSG_FORMAT"


@pytest.mark.parametrize("second", ["p", "\\u0070"])
def test_a_repeated_key_is_refused_with_its_place(server, second):
    body = f'{{"pfdDatas": {{"a": {{"externalAppId": "a", "pfds": {{"p": {{}}, "{second}": {{}}}}}}}}}}'
    assert places(server.expect(400, "POST", CREATE, body.encode())) == ["/pfdDatas/a/pfds/p"]


def test_a_huge_allowed_delay_is_capped(server):
    assert server.expect(200, "GET", server.add(allowedDelay=10**30)[1])["allowedDelay"] == 2**31 - 1


@pytest.mark.parametrize(
    "headers",
    [
        {"Content-Type": "text/plain"},
        {"Content-Type": None},
        {"Content-Type": "application/json; charset=utf-16"},
        {"Content-Encoding": "br"},
    ],
)
def test_a_body_of_another_type_is_415(server, headers):
    server.expect(415, "POST", CREATE, transaction(application(unique())), headers=headers)
    answer = server.request("PATCH", server.add()[1], {}, headers=headers)
    assert (answer.status_code, answer.headers["Accept-Patch"]) == (415, "application/merge-patch+json")


@pytest.mark.parametrize(
    ("method", "path", "allowed"),
    [
        ("POST", f"{AF}/af/transactions/1", "DELETE, GET, PATCH, PUT"),
        ("POST", f"{AF}/af/transactions/1/applications/a", "DELETE, GET, PATCH, PUT"),
        ("PUT", CREATE, "DELETE, GET, POST"),
        ("POST", f"{SMF}/subscriptions/1", "DELETE, PUT"),
        ("POST", f"{SMF}/applications/a", "GET"),
        ("PUT", f"{SMF}/applications", "GET"),
    ],
)
def test_405_lists_all_methods_of_the_resource(server, method, path, allowed):
    answer = server.request(method, path, {})
    assert (answer.status_code, answer.headers["Allow"]) == (405, allowed)


@pytest.mark.parametrize("path", ["/nothing", f"{SMF}/nothing", f"{SMF}/applications/a/b"])
def test_an_unknown_path_is_404(server, path):
    assert server.expect(404, "GET", path)["cause"] == "RESOURCE_URI_STRUCTURE_NOT_FOUND"


@pytest.mark.parametrize(
    "path", [f"/{SMF}/applications/a", "/%70fdf-admin/v1/status", "/pfdf-admin%2Fv1/status", "/console/../x"]
)
def test_an_odd_spelling_of_a_path_does_not_slip_past_the_guards(server, path):
    with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=20)) as connection:
        connection.request("GET", path)
        assert connection.getresponse().status == 404


def test_other_refusals(server):
    key, link = server.add()
    server.expect(406, "GET", f"{SMF}/applications/{key}", headers={"Accept": "text/html"})
    server.expect(200, "GET", f"{SMF}/applications/{key}", headers={"Accept": "text/html, *; q=.2, */*; q=.2"})
    with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=20)) as connection:
        two_lines = {"Accept": "application/json", "accept": "text/html"}
        connection.request("GET", f"{SMF}/applications/{key}", headers=two_lines)
        assert connection.getresponse().status == 200
    server.expect(414, "GET", f"{SMF}/applications?application-ids={'x' * 61_000}")
    server.expect(400, "GET", f"{SMF}/applications/%FF")
    problem = server.expect(400, "DELETE", f"{link}?dry-run=1")
    assert (problem["cause"], places(problem)) == ("INVALID_QUERY_PARAM", ["query dry-run"])
    assert server.fetch(key)


@pytest.mark.parametrize(
    ("framing", "start", "status", "cause"),
    [
        ("Content-Length: 16000001", b"", 413, "MAX_JSON_SIZE_EXCEEDED"),
        ("Content-Length: 1000000", b"[" * 33, 400, "INVALID_MSG_FORMAT"),
        ("Transfer-Encoding: chunked", b"FFFFFFF\r\n" + b" " * 16_000_001, 413, "MAX_JSON_SIZE_EXCEEDED"),
    ],
    ids=["declared size", "depth", "streamed size"],
)
def test_a_body_past_a_limit_is_refused_before_it_ends(server, framing, start, status, cause):
    with socket.create_connection(("127.0.0.1", server.port), timeout=20) as connection:
        head = f"POST {CREATE} HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\n{framing}\r\n\r\n"
        connection.sendall(head.encode() + start)
        with http.client.HTTPResponse(connection) as answer:
            answer.begin()
            assert (answer.status, json.load(answer)["cause"]) == (status, cause)


def test_a_client_that_sends_an_oversized_body_whole_still_gets_its_answer(server):
    for _ in range(10):
        with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=20)) as connection:
            connection.request("POST", CREATE, b" " * 30_000_000, {"Content-Type": "application/json"})
            assert json.load(connection.getresponse())["status"] == 413


def test_a_body_at_both_limits_is_accepted(server):
    body = json.dumps(transaction(application(unique()), extra=json.loads("[" * 31 + '"[["' + "]" * 31))).encode()
    server.expect(201, "POST", CREATE, body.ljust(16_000_000))


REPORTS = {"X": {"externalAppIds": ["x"], "failureCode": "MALFUNCTION"}}
DEVIATIONS = {
    "empty lists": lambda key: transaction(application(key, {**pfd(), "urls": [], "flowDescriptions": []})),
    "no features": lambda key: {"pfdDatas": {key: application(key)}},
    "byte-order mark": lambda key: json.dumps(transaction(application(key))).encode("utf-8-sig"),
    "cachingTime": lambda key: transaction(application(key, cachingTime=5)),
    "pfdReports": lambda key: transaction(application(key), pfdReports=REPORTS),
}


@pytest.mark.parametrize("deviation", DEVIATIONS)
def test_a_known_deviation_is_tolerated_unless_strict(server, strict, deviation):
    key = unique()
    body = server.expect(201, "POST", CREATE, DEVIATIONS[deviation](key))
    link = f"{body['self']}/applications/{key}"
    assert body == {**transaction(application(key, self=link)), "self": body["self"]}
    strict.expect(400, "POST", CREATE, DEVIATIONS[deviation](key))


def test_a_subscription_without_features_is_tolerated_unless_strict(server, strict, smf):
    body = {"notifyUri": smf.uri, "applicationIds": [unique()]}
    assert server.expect(201, "POST", f"{SMF}/subscriptions", body)["supportedFeatures"] == "0"
    assert places(strict.expect(400, "POST", f"{SMF}/subscriptions", body)) == ["/supportedFeatures"]


def test_a_patch_labelled_json_is_tolerated_unless_strict(server, strict):
    for target, status in ((server, 200), (strict, 415)):
        target.expect(
            status, "PATCH", target.add()[1], {"allowedDelay": 1}, headers={"Content-Type": "application/json"}
        )


def test_an_empty_list_in_a_patch_removes_the_list(server):
    _, link = server.add({**pfd(), "urls": ["u"]})
    assert server.expect(200, "PATCH", link, {"pfds": {"p": {"urls": []}}})["pfds"] == {"p": pfd()}


def test_some_things_are_accepted_even_when_strict(strict):
    key = unique()
    odd = {**pfd(), "vendor": 1, "sourceNfType": "NWDAF"}
    body = transaction(application(key, odd, self="not a link", more={}), self="", future=[1])
    headers = {"Content-Type": "Application/JSON; charset=UTF-8", "User-Agent": None}
    link = strict.expect(201, "POST", CREATE, body, headers=headers)["pfdDatas"][key]["self"]
    assert strict.expect(200, "GET", link, headers={"Content-Type": "application/json"})["pfds"] == {"p": pfd()}
    strict.expect(204, "DELETE", link, headers={"Content-Type": "text/plain", "Accept": "application/problem+json"})


def test_tls_scn_is_read_as_the_wire_value(server):
    key, _ = server.add({**pfd(), "dnProtocol": "TLS_SCN"})
    assert server.fetch(key)["pfds"][0]["dnProtocol"] == "TSL_SCN"
