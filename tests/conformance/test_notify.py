"""TS 29.551: SMFs subscribe and are notified, however they behave."""

import signal

import pytest

from tests.support.listener import DROP, GARBAGE, HANG
from tests.support.parties import Smf
from tests.support.server import SMF, application, eventually, pfd, unique


def test_creation_change_and_removal_arrive_in_order_over_http2(server, smf, subscribe):
    key = unique()
    subscribe(f"{smf.uri}?token=a%20b", key)
    _, link = server.add(pfd("a"), app_id=key)
    first = smf.wait(1)
    assert (first.version, first.target) == ("2", "/notify?token=a%20b")
    assert first.body == [{"applicationId": key, "pfds": [pfd("a")]}]
    server.expect(200, "PATCH", link, {"pfds": {"b": pfd("b")}})
    assert smf.wait(2).body == [{"applicationId": key, "pfds": [pfd("a"), pfd("b")]}]
    server.expect(204, "DELETE", link)
    assert smf.wait(3).body == [{"applicationId": key, "removalFlag": True}]


def test_a_subscription_without_ids_hears_of_every_application_but_no_earlier_one(server, smf, subscribe):
    server.add()
    subscribe(smf.uri)
    keys = [server.add()[0], server.add()[0]]
    eventually(lambda: smf.held.keys() >= set(keys))
    assert list(smf.held) == keys


def test_other_applications_and_writes_that_change_nothing_notify_nobody(server, smf, subscribe):
    (key, link), last = server.add(pfd("a"), pfd("b")), unique()
    subscribe(smf.uri, key, last)
    server.add()
    server.expect(200, "PUT", link, application(key, pfd("b"), pfd("a")))
    server.expect(200, "PATCH", link, {"allowedDelay": 9})
    server.add(app_id=last)
    assert [entry["applicationId"] for entry in smf.wait().body] == [last]


def test_put_changes_the_uri_and_the_applications(server, smf, subscribe, stack):
    moved, old, (existing, _), new = stack.enter_context(Smf()), unique(), server.add(), unique()
    link = subscribe(smf.uri, old)
    assert link.startswith(f"{server.url}{SMF}/subscriptions/")
    body = {"notifyUri": moved.uri, "applicationIds": [existing, new], "supportedFeatures": "4"}
    assert server.expect(200, "PUT", link, body) == body
    server.provision(application(old), application(new))
    assert [entry["applicationId"] for entry in moved.wait().body] == [new]
    assert not smf.received


def test_put_keeps_what_was_due(server, smf, subscribe):
    key = unique()
    link = subscribe(Smf().uri, key)
    server.add(app_id=key)
    server.expect(200, "PUT", link, {"notifyUri": smf.uri, "supportedFeatures": "0"})
    assert smf.wait().body == [{"applicationId": key, "pfds": [pfd()]}]


def test_after_unsubscribing_nothing_comes(server, smf, subscribe, stack):
    witness, key = stack.enter_context(Smf()), unique()
    link = subscribe(smf.uri, key)
    subscribe(witness.uri, key)
    server.expect(204, "DELETE", link)
    for method, body in (("DELETE", None), ("PUT", {"notifyUri": smf.uri, "supportedFeatures": "0"})):
        assert server.expect(404, method, link, body)["cause"] == "SUBSCRIPTION_NOT_FOUND"
    _, target = server.add(app_id=key)
    witness.wait()
    # Subscribers are notified side by side. A second round gives a stray request of the first the time to arrive.
    server.expect(204, "DELETE", target)
    witness.wait(2)
    assert not smf.received


@pytest.mark.parametrize(
    "uri",
    [
        "",
        "/relative",
        "ftp://127.0.0.1/",
        "http://",
        "http://127.0.0.1:99999/",
        "http://127.0.0.1/\n",
        "http://u:p[w@127.0.0.1/",
    ],
)
def test_a_notify_uri_that_cannot_be_called_is_refused(server, uri):
    problem = server.expect(400, "POST", f"{SMF}/subscriptions", {"notifyUri": uri, "supportedFeatures": "0"})
    assert problem["invalidParams"][0]["param"] == "/notifyUri"


@pytest.mark.parametrize(
    "trouble",
    [
        None,
        HANG,
        DROP,
        GARBAGE,
        500,
        404,
        (200, b"<html>"),
        (200, [1]),
        400,
        (307, {}, {"Location": "/caf\xe9"}),
        (200, b" " * 1_100_000),
    ],
    ids=lambda trouble: str(trouble or "refuses connections")[:20],
)
def test_a_broken_subscriber_holds_up_nobody_and_later_gets_the_net_state(server, smf, subscribe, stack, trouble):
    broken, key, brief = Smf(lambda _: trouble), unique(), unique()
    if trouble:
        stack.enter_context(broken)
    for each in (broken, smf):
        subscribe(each.uri, key, brief)
    _, link = server.add(app_id=key)
    for number in range(3):
        server.expect(200, "PUT", link, application(key, pfd(f"v{number}")))
    server.expect(204, "DELETE", server.add(app_id=brief)[1])
    eventually(lambda: smf.received and smf.received[-1].body[-1] == {"applicationId": brief, "removalFlag": True})
    assert smf.held == {key: {"v2": pfd("v2")}}

    if trouble:
        broken.wait()  # It must have shown its trouble before it recovers.
        broken.behave = lambda _: None
    else:
        stack.enter_context(broken)
    eventually(lambda: broken.held == smf.held)


def test_a_subscriber_that_was_away_gets_one_notification_not_the_backlog(start, stack):
    server, away = start(), Smf()
    key, link = server.add()
    server.subscribe(away.uri, key)
    for number in range(5):
        server.expect(200, "PUT", link, application(key, pfd(f"v{number}")))

    # A write is acknowledged before the leader has read it, and a request with an older version may be under way.
    # The Fetch brings the one worker up to date. The next failure then ends any such request.
    server.fetch(key)
    failures = server.failed_notifications()
    eventually(lambda: server.failed_notifications() > failures, 40)
    assert stack.enter_context(away).wait(within=40).body == [{"applicationId": key, "pfds": [pfd("v4")]}]


@pytest.mark.parametrize(
    ("options", "version"),
    [({"one_shot": True}, "2"), ({"speaks": ["2"]}, "2"), ({"speaks": ["1.1"]}, "1.1")],
    ids=["closes HTTP/2 after each request", "HTTP/2 only", "HTTP/1.1 only"],
)
def test_subscribers_of_every_dialect_are_notified(server, subscribe, stack, options, version):
    smf, (key, link) = stack.enter_context(Smf(**options)), server.add()
    subscribe(smf.uri.replace("127.0.0.1", "localhost"), key)
    for name in "abcde":
        server.expect(200, "PUT", link, application(key, pfd(name)))
        eventually(lambda name=name: smf.held == {key: {name: pfd(name)}})
    assert {request.version for request in smf.received} == {version}


def test_a_hiccup_does_not_leave_an_http2_subscriber_taken_for_http1(server, subscribe, stack):
    smf, key = stack.enter_context(Smf(lambda _: DROP if len(smf.received) < 2 else None, speaks=["2"])), unique()
    subscribe(smf.uri, key)
    server.add(app_id=key)
    eventually(lambda: key in smf.held)


def test_requests_that_hang_do_not_use_up_a_shared_connection(start, stack):
    server = start(notify_timeout=600)
    smf = stack.enter_context(Smf(lambda request: HANG if "hang" in request.target else None))
    for number in range(110):  # The listener allows 100 streams on a connection.
        server.subscribe(f"{smf.url}/hang/{number}")
    server.subscribe(smf.uri)
    key, _ = server.add()
    eventually(lambda: key in smf.held)


def test_requests_that_timed_out_do_not_use_up_a_shared_connection(start, stack):
    server = start(notify_timeout=0.3)
    smf = stack.enter_context(Smf(lambda _: HANG))
    for number in range(60):
        server.subscribe(f"{smf.uri}/{number}")
    key, _ = server.add()
    smf.wait(200)
    smf.behave = lambda _: None
    eventually(lambda: key in smf.held)


def test_an_application_that_a_subscriber_refuses_holds_up_no_other(server, subscribe, stack):
    poison, keys = unique(), [unique() for _ in range(9)]
    smf = stack.enter_context(Smf(lambda request: 400 if poison.encode() in request.content else None))
    subscribe(smf.uri, poison, *keys)
    server.provision(*map(application, [*keys[:4], poison, *keys[4:8]]))
    server.add(app_id=keys[8])
    eventually(lambda: smf.held.keys() == set(keys))


def test_imm_rep_in_a_put_repeats_what_the_old_uri_got(start, smf, stack):
    server = start()
    old = stack.enter_context(Smf(lambda _: 503 if old.received else None))
    link = server.subscribe(old.uri)
    server.provision(*(application(str(number)) for number in range(1500)))
    old.wait(2)
    server.expect(200, "PUT", link, {"notifyUri": smf.uri, "supportedFeatures": "0", "immRep": True})
    eventually(lambda: len(smf.held) == 1500)


def test_a_subscriber_with_a_size_limit_gets_smaller_notifications(server, subscribe, stack):
    smf = stack.enter_context(Smf(lambda request: 413 if len(request.content) > 400 else None))
    huge, keys = unique(), [unique() for _ in range(12)]
    subscribe(smf.uri, huge, *keys)
    server.provision(application(huge, pfd(urls=["x" * 500])), *map(application, keys))
    eventually(lambda: smf.held.keys() == set(keys))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_what_is_due_survives_a_restart(start, stack, number):
    server, away = start(), Smf()
    server.subscribe(away.uri)
    key, _ = server.add()
    server.restart(number)
    assert stack.enter_context(away).wait().body == [{"applicationId": key, "pfds": [pfd()]}]


def test_a_subscriber_that_stays_dead_is_removed_with_a_log_line(start, smf):
    server = start(dead_subscriber_time=0.5)
    dead, alive = server.subscribe(Smf().uri), server.subscribe(smf.uri)
    server.add()
    eventually(lambda: f"subscription {dead.rpartition('/')[2]} is removed" in server.log)
    server.expect(404, "DELETE", dead)
    server.expect(204, "DELETE", alive)
