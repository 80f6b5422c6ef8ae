"""The seven features of TS 29.551, `immRep`, failure reports and the draft retrieval pull."""

import time
from datetime import UTC, datetime, timedelta, timezone

import pytest

from tests.support.listener import DROP
from tests.support.parties import Smf
from tests.support.server import AF, SMF, Client, Server, application, eventually, pfd, run_pfdf, unique

SNI = {**pfd(), "dnProtocol": "TLS_SNI"}


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    settings = {"caching_time": 600, "caching_times": {"brief": 5}, "notify_mode": "push", "retrieval_pull": True}
    with Server(tmp_path_factory.mktemp("tuned"), **settings) as running:
        yield running


def pull(server, key, stamp=None):
    asked = {"applicationId": key} | ({"pfdTimestamp": stamp} if stamp else {})
    answer = server.request("POST", f"{SMF}/applications/partialpull", [asked])
    assert answer.status_code in (200, 204)
    return answer.json()[0] if answer.content else None


def create_subscription(server, stack, body):
    """The answer's JSON. It ends with the test, or its retries could reach a later listener on the same port."""
    answer = server.request("POST", f"{SMF}/subscriptions", body)
    assert answer.status_code == 201, answer.text
    stack.callback(server.request, "DELETE", answer.headers["Location"])
    return answer.json()


def first(*answers):
    """A subscriber that gives these answers, and then behaves."""
    remaining = iter(answers)
    return lambda _: next(remaining, None)


@pytest.mark.parametrize(("theirs", "agreed"), [("", "0"), ("0", "0"), ("7f", "7F"), ("FFFF0005", "5"), ("0012", "12")])
def test_negotiation_gives_the_intersection(server, smf, subscribe, stack, theirs, agreed):
    key, _ = server.add()
    assert server.fetch(key, theirs)["supportedFeatures"] == agreed
    body = {"notifyUri": smf.uri, "applicationIds": [key], "supportedFeatures": theirs}
    assert server.expect(200, "PUT", subscribe(smf.uri, key), body)["supportedFeatures"] == agreed
    assert create_subscription(server, stack, body)["supportedFeatures"] == agreed


def test_domain_name_protocol_goes_only_to_those_who_have_it(server, smf, subscribe, stack):
    plain, key = stack.enter_context(Smf()), unique()
    subscribe(smf.uri, key, features="2")
    subscribe(plain.uri, key, features="7D")
    server.add(SNI, app_id=key)
    assert (smf.wait().body[0]["pfds"], plain.wait().body[0]["pfds"]) == ([SNI], [pfd()])
    assert server.fetch(key) == {"applicationId": key, "pfds": [SNI]}
    assert [server.fetch(key, mask)["pfds"] for mask in ("2", "0")] == [[SNI], [pfd()]]


def test_partial_update_follows_a_first_whole_list(server, smf, subscribe):
    key, link = server.add(pfd("a"), pfd("b"), pfd("c"))
    subscribe(smf.uri, key, features="1")
    server.expect(200, "PATCH", link, {"pfds": {"d": pfd("d")}})
    assert smf.wait(1).body == [{"applicationId": key, "pfds": [pfd(name) for name in "abcd"]}]
    server.expect(200, "PATCH", link, {"pfds": {"a": None, "b": {"urls": ["u"]}}})
    delta = [{**pfd("b"), "urls": ["u"]}, {"pfdId": "a"}]
    assert smf.wait(2).body == [{"applicationId": key, "partialFlag": True, "pfds": delta}]


def test_a_change_that_is_undone_after_a_lost_acknowledgement_is_still_sent(server, smf, subscribe):
    key = unique()
    subscribe(smf.uri, key, features="1")
    _, link = server.add(pfd("a"), app_id=key)
    smf.wait()
    smf.behave = lambda request: smf.take(request) or DROP
    server.expect(200, "PATCH", link, {"pfds": {"b": pfd("b")}})
    eventually(lambda: "b" in smf.held[key])
    server.expect(200, "PATCH", link, {"pfds": {"b": None}})
    smf.behave = lambda _: None
    eventually(lambda: smf.held == {key: {"a": pfd("a")}})


def test_only_reported_applications_are_retried_and_whole(server, smf, subscribe):
    good, bad = unique(), unique()
    subscribe(smf.uri, good, bad, features="1")
    link = server.provision(application(good), application(bad))["self"]
    smf.wait()
    smf.behave = first((200, [{"applicationId": [bad], "pfdError": {"cause": "INSUFFICIENT_RESOURCE"}}]))
    server.expect(200, "PATCH", link, {"pfdDatas": {key: {"pfds": {"q": pfd("q")}} for key in (good, bad)}})
    assert [entry["partialFlag"] for entry in smf.wait(2).body] == [True, True]
    assert smf.wait(3).body == [{"applicationId": bad, "pfds": [pfd(), pfd("q")]}]


def test_partial_pull(server):
    key, link = server.add(pfd("a"), pfd("b"))
    whole = pull(server, key)
    start = whole["pfdTimestamp"]
    assert whole == {"applicationId": key, "pfds": [pfd("a"), pfd("b")], "pfdTimestamp": start}
    assert server.fetch(key, "10")["pfdTimestamp"] == start
    assert pull(server, key, start) is None
    respelt = datetime.fromisoformat(start).astimezone(timezone(timedelta(hours=5.5))).isoformat()
    assert pull(server, key, respelt) is None

    server.expect(200, "PATCH", link, {"pfds": {"a": None, "c": pfd("c")}})
    partial = pull(server, key, start)
    assert (partial["partialFlag"], partial["pfds"]) == (True, [pfd("c"), {"pfdId": "a"}])
    assert partial["pfdTimestamp"] > start
    for unknown in ("2001-01-01T00:00:00Z", "9999-12-31T23:59:60Z", start.replace("Z", "5Z")):
        assert pull(server, key, unknown) == pull(server, key)

    server.expect(200, "PUT", link, application(key, pfd("z")))
    assert pull(server, key, partial["pfdTimestamp"]) == pull(server, key)
    server.expect(204, "DELETE", link)
    for gone in (key, unique()):
        assert pull(server, gone, start).keys() == {"applicationId", "pfdTimestamp"}


def test_caching_time_is_a_date_or_with_caching_timer_seconds(tuned):
    (key, _), before = tuned.add(), time.time()
    tuned.add(app_id="brief")
    expiry = datetime.fromisoformat(tuned.fetch(key)["cachingTime"])
    assert before + 599 <= expiry.timestamp() <= datetime.now(UTC).timestamp() + 600
    assert tuned.fetch(key, "40").keys() == {"applicationId", "pfds", "cachingTimer", "supportedFeatures"}
    assert [tuned.fetch(each, "40")["cachingTimer"] for each in (key, "brief")] == [600, 5]


def test_push_names_the_operation_that_the_smf_can_carry_out(tuned, stack):
    key, (full, simple, neither) = unique(), (stack.enter_context(Smf()) for _ in range(3))
    for smf, features in ((full, "30"), (simple, "20"), (neither, "10")):
        tuned.subscribe(f"{smf.uri}?x=1", key, features=features)
    _, link = tuned.add(app_id=key, allowedDelay=7)
    assert full.wait().target == "/notify/notifypush?x=1"
    assert full.wait().body == [{"appIds": [key], "pfdOp": "FULLPULL", "allowedDelay": 7}]
    assert simple.wait().body == [{"appIds": [key], "pfdOp": "RETRIEVE", "allowedDelay": 7}]
    assert neither.wait().body == [{"applicationId": key, "pfds": [pfd()]}]
    tuned.expect(200, "PUT", link, application(key, pfd("q")))
    assert full.wait(2).body == [{"appIds": [key], "pfdOp": "PARTIALPULL"}]
    tuned.expect(204, "DELETE", link)
    assert full.wait(3).body == [{"appIds": [key], "pfdOp": "REMOVE"}]


@pytest.mark.parametrize(("mode", "target"), [("auto", "/notify/notifypush"), ("content", "/notify")])
def test_auto_pushes_only_what_is_large(start, smf, mode, target):
    server = start(notify_mode=mode)
    server.subscribe(smf.uri, features="7F")
    _, link = server.add()
    assert smf.wait(1).target == "/notify"
    server.expect(200, "PATCH", link, {"pfds": {"big": pfd("big", urls=["x" * 300_000])}})
    assert smf.wait(2).target == target
    server.expect(200, "PATCH", link, {"pfds": {"big": None}})
    assert smf.wait(3).body[0].get("partialFlag", False) == (mode == "content")


def test_immediate_reporting(server, smf, stack):
    (a, _), (b, _), both = server.add(SNI), server.add(), stack.enter_context(Smf())
    body = {"notifyUri": smf.uri, "applicationIds": [a], "supportedFeatures": "0", "immRep": True}
    assert create_subscription(server, stack, body) == {**body, "pfds": [pfd()]}
    assert smf.wait().body == [{"applicationId": a, "pfds": [pfd()]}]
    body |= {"notifyUri": both.uri, "applicationIds": [a, b, unique()]}
    assert create_subscription(server, stack, body) == body
    assert [entry["applicationId"] for entry in both.wait().body] == [a, b]


@pytest.mark.parametrize(("status", "calls_at_the_old_uri"), [(307, 2), (308, 1)])
def test_a_subscribers_redirects_are_followed(start, smf, stack, status, calls_at_the_old_uri):
    server, old = start(), stack.enter_context(Smf(lambda _: (status, {}, {"Location": smf.uri})))
    server.subscribe(old.uri, features="8")
    for _ in range(2):
        key, _ = server.add()
        eventually(lambda key=key: key in smf.held)
        eventually(lambda: status == 307 or "follows a 308" in server.log)
        server.wait_until_delivered()  # Or the restart would repeat it, perhaps along with the next.
        server.restart()
    assert len({request.content for request in old.received}) == calls_at_the_old_uri


def test_a_307_is_followed_only_once(server, smf, subscribe, stack):
    second = stack.enter_context(Smf(lambda _: (307, {}, {"Location": smf.uri})))
    start = stack.enter_context(Smf(lambda _: (307, {}, {"Location": second.uri})))
    key = unique()
    subscribe(start.uri, key, features="8")
    server.add(app_id=key)
    second.wait(2)
    assert not smf.received


def test_a_draining_node_redirects_to_its_sibling(server, start):
    draining = start(drain_to=server.url)
    for method, target in (
        ("GET", f"{SMF}/applications?application-ids=a%20b,c&supported-features=8"),
        ("GET", f"{SMF}/applications/a%2Fb"),
        ("DELETE", f"{SMF}/subscriptions/1"),
        ("GET", f"{AF}/af/transactions"),
    ):
        answer = draining.request(method, target)
        assert (answer.status_code, answer.headers["Location"]) == (307, server.url + target)
        target_nf_id = f"nfinst={draining.status()['instanceId']}" if target.startswith(SMF) else None
        assert answer.headers.get("3gpp-Sbi-Target-Nf-Id") == target_nf_id
    assert draining.fetch("a", features="7") is None
    draining.expect(503, "GET", "/readyz")
    assert f"drains to {server.url}" in run_pfdf("status", url=draining.url).stdout


def test_retrieval_pull_is_off_by_default(server):
    server.add(app_id="retrievalpull")
    assert server.fetch("retrievalpull")["pfds"] == [pfd()]


def test_retrieval_pull_remembers_each_consumer(tuned):
    draft = Client(tuned.url, release=None)  # No official file has this operation.
    key, link = tuned.add(pfd("a"), pfd("b"))

    def retrieve(agent, **members):
        body, headers = [{"applicationId": key, **members}], {"User-Agent": agent}
        (entry,) = draft.expect(200, "GET", f"{SMF}/applications/retrievalpull", body, headers=headers)
        assert entry.pop("applicationId") == key
        assert bool(entry.pop("cachingTime", None)) != ("removalFlag" in entry)
        return entry

    for agent in ("SMF-1", "curl", "curl"):
        assert retrieve(agent) == {"pfds": [pfd("a"), pfd("b")]}
    assert retrieve("SMF-1") == {"nonUpdatedFlag": True}
    tuned.expect(200, "PATCH", link, {"pfds": {"b": None}})
    assert retrieve("SMF-2") == {"pfds": [pfd("a")]}
    assert retrieve("SMF-1") == {"partialFlag": True, "pfds": [{"pfdId": "b"}]}
    assert retrieve("SMF-1", indicator=True) == {"pfds": [pfd("a")]}
    tuned.expect(204, "DELETE", link)
    assert retrieve("SMF-1") == {"removalFlag": True}
    draft.expect(400, "GET", f"{SMF}/applications/retrievalpull", [])
