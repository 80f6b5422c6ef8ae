"""What TS 29.500 asks of a server's methods and of the headers in its requests."""

import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import h2.connection
import h2.events
import pytest

from pfdf.domain.headers.timing import timing_headers
from tests.support.server import AF, SMF, application, pfd, transaction, unique

EXPIRED = {"3gpp-Sbi-Sender-Timestamp": "Sun, 04 Aug 2019 08:49:37.845 GMT", "3gpp-Sbi-Max-Rsp-Time": "10000"}


def keyed(key):
    return {"3gpp-Sbi-Request-Info": f"retrans=true; idempotency-key={key}"}


def subscriptions_to(server, smf):
    return [each for each in server.status()["subscribers"] if smf.uri in each.values()]


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/healthz", 200),
        ("/readyz", 200),
        ("/console/", 200),
        ("/docs/assets/swagger-ui.css", 200),
        ("/nothing", 404),
        (f"{SMF}/applications/a", 501),
    ],
)
def test_head_over_http2_has_no_body(server, path, status):
    http = h2.connection.H2Connection()
    http.initiate_connection()
    request = {":method": "HEAD", ":path": path, ":scheme": "http", ":authority": f"127.0.0.1:{server.port}"}
    http.send_headers(1, list(request.items()), end_stream=True)
    events = []
    with socket.create_connection(("127.0.0.1", server.port), 20) as connection:
        connection.sendall(http.data_to_send())
        while not any(isinstance(each, h2.events.StreamEnded | h2.events.StreamReset) for each in events):
            events += http.receive_data(connection.recv(65536))
    (answer,) = [dict(each.headers) for each in events if isinstance(each, h2.events.ResponseReceived)]
    assert int(answer[b":status"]) == status
    assert int(answer[b"content-length"]) > 0
    assert not any(isinstance(each, h2.events.StreamReset) or getattr(each, "data", b"") for each in events)


@pytest.mark.parametrize(
    ("path", "allowed"),
    [
        (f"{SMF}/applications", "GET"),
        (f"{SMF}/applications/partialpull", "POST"),
        (f"{SMF}/subscriptions/1", "DELETE, PUT"),
        (f"{AF}/af/transactions/1", "DELETE, GET, PATCH, PUT"),
    ],
)
def test_options_says_what_a_resource_takes(server, path, allowed):
    answer = server.request("OPTIONS", path)
    assert (answer.status_code, answer.content) == (200, b"")
    assert (answer.headers["Allow"], answer.headers["Accept-Encoding"]) == (allowed, "gzip")
    assert ("Accept-Patch" in answer.headers) == ("PATCH" in allowed)
    server.expect(404, "OPTIONS", f"{SMF}/nothing")


@pytest.mark.parametrize(("method", "path"), [("PATCH", f"{SMF}/subscriptions/1"), ("TRACE", f"{AF}/af/transactions")])
def test_a_method_that_no_resource_of_the_api_has_is_501(server, method, path):
    server.expect(501, method, path)


@pytest.mark.parametrize("path", ["/nudm-sdm/v2/imsi-001010000000001", "/3gpp-monitoring-event/v1"])
def test_an_unknown_api_name_is_invalid_api(server, path):
    assert server.expect(400, "GET", path)["cause"] == "INVALID_API"


def test_all_unknown_query_parameters_are_named_along_with_our_features(server):
    problem = server.expect(400, "DELETE", f"{SMF}/subscriptions/1?b=1&a=2&b=3")
    assert [each["param"] for each in problem["invalidParams"]] == ["query a", "query b"]
    assert problem["supportedFeatures"] == "7F"


def test_a_write_that_has_timed_out_is_504_and_not_applied(server, smf, subscribe):
    key, link = server.add()
    subscription = subscribe(smf.uri, key)
    new_key = unique()
    for method, target, body in (
        ("POST", f"{AF}/af/transactions", transaction(application(new_key))),
        ("PUT", link, application(key, pfd("late"))),
        ("DELETE", link, None),
        ("POST", f"{SMF}/subscriptions", {"notifyUri": smf.uri, "supportedFeatures": "0"}),
        ("DELETE", subscription, None),
    ):
        assert server.expect(504, method, target, body, headers=EXPIRED)["cause"] == "TIMED_OUT_REQUEST"
    assert server.held([key, new_key]) == {key: {"p": pfd()}}
    assert len(subscriptions_to(server, smf)) == 1


def test_reads_and_writes_that_are_in_time_or_have_malformed_times_are_served(server):
    key, link = server.add()
    server.expect(200, "GET", link, headers=EXPIRED)
    for headers in (timing_headers(time.time(), 90), {**EXPIRED, "3gpp-Sbi-Max-Rsp-Time": "soon"}):
        server.expect(200, "PUT", link, application(key, pfd(unique())), headers=headers)


def test_a_subscribe_that_is_repeated_with_its_key_gets_the_same_subscription(server, smf, subscribe):
    key = unique()
    link = subscribe(smf.uri, "a", headers=keyed(key))
    assert server.subscribe(smf.uri, "a", headers=keyed(key)) == link
    others = [subscribe(smf.uri, "a", headers=keyed(unique())), subscribe(smf.uri, "b", headers=keyed(key))]
    assert len({link, *others}) == len(subscriptions_to(server, smf)) == 3


def test_repeats_that_race_make_one_subscription(server, smf, stack):
    headers = keyed(unique())
    with ThreadPoolExecutor(6) as pool:
        (link,) = set(pool.map(lambda _: server.subscribe(smf.uri, "a", headers=headers), range(6)))
    stack.callback(server.request, "DELETE", link)
    assert len(subscriptions_to(server, smf)) == 1


def test_a_late_repeat_does_not_undo_a_change_of_the_subscription(server, smf, subscribe):
    headers = keyed(unique())
    link = subscribe(f"{smf.url}/old", "a", headers=headers)
    server.expect(200, "PUT", link, {"notifyUri": smf.uri, "applicationIds": ["a"], "supportedFeatures": "0"})
    assert server.subscribe(f"{smf.url}/old", "a", headers=headers) == link
    assert len(subscriptions_to(server, smf)) == 1


def test_an_smf_is_told_of_overload_when_its_request_is_shed(start):
    server = start(max_pending_requests=1, read_rate_limit=0.1, rate_burst_time=10)
    overload = (
        r'Timestamp: "\w{3}, \d\d \w{3} \d{4} [\d:]{8} GMT"; Period-of-Validity: \d+s; '
        rf"Overload-Reduction-Metric: 50%; NF-Instance: {server.status()['instanceId']}"
    )
    not_found, too_many = (server.get(f"{SMF}/applications/a") for _ in range(2))
    assert "3gpp-Sbi-Oci" not in not_found.headers
    assert re.fullmatch(overload, too_many.headers["3gpp-Sbi-Oci"])

    head = f"POST {SMF}/subscriptions HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\nContent-Length: 9\r\n"
    with socket.create_connection(("127.0.0.1", server.port), 20) as slow:
        slow.sendall(f"{head}Expect: 100-continue\r\n\r\n".encode())
        assert b" 100 " in slow.recv(100)
        server.expect(404, "DELETE", f"{SMF}/subscriptions/1")  # It takes the place of the slow one.
        shed = slow.recv(5000).decode()
    assert shed.startswith("HTTP/1.1 503 ")
    assert re.search(f"3gpp-sbi-oci: {overload}\r\n", shed)


@pytest.mark.parametrize(
    ("given", "destination"),
    [("srcinst=a; srcservinst=b; dstinst=x", "; dstinst=a; dstservinst=b"), ("srcinst=\xe9;;=", "")],
)
def test_peer_info_is_answered_with_source_and_destination_swapped(server, given, destination):
    key, _ = server.add()
    for path in (f"{SMF}/applications/{key}", f"{SMF}/applications/none"):
        answer = server.get(path, headers={"3gpp-Sbi-NF-Peer-Info": given})
        assert answer.headers["3gpp-Sbi-NF-Peer-Info"] == f"srcinst={server.status()['instanceId']}{destination}"


def test_a_subscription_has_no_tag_that_if_match_could_name(server, smf, subscribe):
    link = subscribe(smf.uri, "a")
    server.expect(412, "DELETE", link, headers={"If-Match": '"1"'})
    server.expect(204, "DELETE", link, headers={"If-Match": "*"})
