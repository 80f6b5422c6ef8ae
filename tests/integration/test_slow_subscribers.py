"""SMFs that are slow, or that apply a request long after we gave up on it."""

import signal
import threading
import time

import pytest

from tests.support.links import Link
from tests.support.listener import DROP, HANG
from tests.support.parties import PullingSmf, Smf
from tests.support.server import AF, SMF, Client, application, eventually, paused, pfd, run_pfdf, transaction
from tests.support.stores import through


class Straggler(Smf):
    """Puts one request aside, to apply it when the test says so."""

    def put_next_aside(self, answer=HANG):
        self.aside = None

        def behave(request):
            self.aside, self.behave = request, lambda _: None
            return answer

        self.behave = behave


@pytest.fixture
def straggler(stack):
    return stack.enter_context(Straggler())


@pytest.mark.parametrize("cost", ["for each application", "for each byte"])
def test_batches_shrink_until_a_slow_smf_takes_them(start, stack, cost):
    def work(request):
        seconds = len(request.body) * 0.002 if cost == "for each application" else len(request.content) / 400_000
        return HANG if seconds > 0.4 else time.sleep(seconds)

    server, smf = start(notify_timeout=0.5), stack.enter_context(Smf(work, release=None))
    server.subscribe(smf.uri)
    count, size = (1200, 1) if cost == "for each application" else (20, 40_000)
    server.provision(*(application(str(number), pfd(urls=["x" * size])) for number in range(count)))
    eventually(lambda: len(smf.held) == count)


def test_batches_grow_again_after_an_smf_hung(start, stack):
    server = start(notify_timeout=1.5)
    smf = stack.enter_context(Smf(lambda _: HANG if len(smf.received) < 4 else None, release=None))
    server.subscribe(smf.uri)
    server.provision(*(application(str(number)) for number in range(2000)))
    eventually(lambda: len(smf.held) == 2000, 40)
    assert len(smf.received) < 40


def test_one_application_that_takes_long_gets_more_time_and_holds_up_no_other(start, stack):
    def work(request):
        return HANG if b"never" in request.content else time.sleep(0.5 * (b"heavy" in request.content))

    server, smf = start(notify_timeout=0.2), stack.enter_context(Smf(work))
    server.subscribe(smf.uri)
    server.provision(*map(application, ["a-never", "b-heavy", "c-light"]))
    eventually(lambda: smf.held.keys() == {"b-heavy", "c-light"}, 40)


@pytest.mark.parametrize("answer", [HANG, DROP, 504], ids=["silence", "a broken connection", "a proxy's time-out"])
def test_a_notification_that_lands_after_its_successor_is_undone(start, straggler, answer):
    server = start(notify_timeout=2, resend_times="1,1")
    server.subscribe(straggler.uri)
    key, link = server.add()
    straggler.wait()
    removals = []

    def put_aside_and_remove(request):
        straggler.aside, straggler.behave = request, land_late
        Client(server.url).expect(204, "DELETE", link)  # Before the answer, so that no repeat comes before it.
        return answer

    def land_late(request):
        straggler.take(request)
        if {"applicationId": key, "removalFlag": True} in request.body:
            removals.append(request)
            if len(removals) <= 2:  # Before the first repeat, and between the two.
                straggler.take(straggler.aside)
        return 204

    straggler.behave = put_aside_and_remove
    server.expect(200, "PUT", link, application(key, pfd("late")))
    eventually(lambda: len(removals) >= 3)
    assert not straggler.held

    # A further repeat would come before the last of another application's.
    count = len(straggler.recorded())
    straggler.put_next_aside(DROP)
    other, _ = server.add()
    straggler.wait(count + 4)  # The request that is dropped, the next try, and two repeats
    later_ids = {entry["applicationId"] for request in straggler.recorded()[count:] for entry in request.body}
    assert (len(removals), later_ids) == (3, {other}), "the repeats do not end"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_doubt_outlives_the_node_and_allows_no_delta(start, straggler, number):
    server = start(notify_timeout=1, resend_times="600")  # Any other request that timed out would stay in doubt too.
    server.subscribe(straggler.uri, features="1")
    (key, link), (other, other_link) = server.add(), server.add()
    eventually(lambda: len(straggler.held) == 2)
    straggler.put_next_aside()
    for name in ("late", "next", "last"):
        server.expect(200, "PATCH", link, {"pfds": {name: pfd(name)}})
        eventually(lambda name=name: name in straggler.held[key])
        assert "partialFlag" not in straggler.recorded()[-1].body[0]
    server.expect(200, "PATCH", other_link, {"pfds": {"q": pfd("q")}})
    eventually(lambda: "q" in straggler.held[other] and straggler.received[-1].body[0].get("partialFlag"))
    server.expect(200, "PUT", link, application(key, pfd("final")))
    eventually(lambda: straggler.held == server.held([key, other]) and not server.status()["subscribers"][0]["behind"])
    straggler.take(straggler.aside)
    server.restart(number, resend_times="0.5")
    eventually(lambda: straggler.held == server.held([key, other]))


@pytest.mark.parametrize("ending", ["thawed after all repeats", "killed"])
def test_what_a_frozen_holder_was_sending_is_undone(start, store, straggler, ending):
    settings = {"redis_url": store.url, "lease_time": 1, "resend_times": "1"}
    first = start(**settings)
    first.subscribe(straggler.uri)
    key, link = first.add()
    straggler.wait()
    second = start(**settings)
    straggler.put_next_aside()
    first.expect(200, "PUT", link, application(key, pfd("late")))
    eventually(lambda: straggler.aside)
    with paused(*first.workers()):
        second.expect(204, "DELETE", link.removeprefix(first.url))
        eventually(lambda: not straggler.held)
        if ending == "killed":
            first.kill()
        else:
            straggler.wait(len(straggler.recorded()) + 1)
        straggler.take(straggler.aside)
    eventually(lambda: not straggler.held)


@pytest.mark.parametrize(
    ("outage", "features", "fast"),
    [("short", 0x20, True), ("beyond all repeats", 0x30, False), ("beyond all repeats", 0x20, True)],
)
def test_an_smf_that_fetched_from_a_node_that_was_cut_off_is_pushed_again(start, stack, store, outage, features, fast):
    first = start(redis_url=store.url, notify_mode="push", resend_times="2" if outage == "short" else "0.2")
    link = stack.enter_context(Link(store.port))
    eventually(first.delivers)
    second = start(redis_url=through(link, store), fast_fetch=fast)
    smf = stack.enter_context(PullingSmf(second, 0x20))
    smf.take = lambda _: smf.held.update(smf.pfdf.held([key])) and None
    key, target = first.add()
    assert second.held([key]) == {key: {"p": pfd()}}
    second.expect(200, "GET", "/readyz")
    first.subscribe(smf.uri, features=f"{features:X}")
    link.shape.cut = True
    first.expect(200, "PUT", target, application(key, pfd("new")))
    smf.wait()
    assert smf.held == {key: {"p": pfd()}}
    if outage == "short":
        smf.pfdf = first
        smf.recorded()  # No Fetch from the second node is under way any more.
        second.kill()  # So that it is not this node that puts things right.
    else:
        smf.wait(2)
    link.shape.cut = False
    eventually(lambda: smf.held == {key: {"new": pfd("new")}})


def test_a_removal_while_an_immediate_report_is_put_together_is_not_missed(start, stack, store, smf):
    link = stack.enter_context(Link(store.port))
    direct, slow = start(redis_url=store.url), start(redis_url=through(link, store), store_timeout=10)
    key, target = direct.add()
    removed = threading.Event()

    def remove_before_the_commit(data, _):
        if smf.uri.encode() in data and not removed.is_set():
            removed.set()
            direct.expect(204, "DELETE", target)

    link.intercept = remove_before_the_commit
    body = {"notifyUri": smf.uri, "applicationIds": [key], "supportedFeatures": "0", "immRep": True}
    assert "pfds" not in slow.expect(201, "POST", f"{SMF}/subscriptions", body)
    assert removed.is_set()


def test_deliveries_that_make_no_progress_show_everywhere(start, stack):
    server, away = start(stall_time=1), Smf()
    server.subscribe(away.uri)
    assert server.expect(200, "GET", "/readyz?deliveries") == {"status": "ready"}
    server.expect(201, "POST", f"{AF}/af/transactions", transaction(application("a")))
    eventually(lambda: server.status()["subscribers"][0]["lastError"])  # Until then, a stall has another reason.
    eventually(lambda: server.get("/readyz").json().get("deliveries") == "stalled")
    assert "can be reached" in server.expect(503, "GET", "/readyz?deliveries")["detail"]
    assert "STALLED: no subscriber" in run_pfdf("status", url=server.url).stdout
    assert "Deliveries have stalled" in server.get("/console/").text
    assert "pfdf_delivery_stalled 1.0" in server.get("/metrics").text
    stack.enter_context(away)
    eventually(lambda: server.get("/readyz?deliveries").ok)
    assert "pfdf_delivery_stalled 0.0" in server.get("/metrics").text


def test_one_dead_subscriber_among_others_is_no_stall(start, smf):
    server = start(stall_time=0.5)
    for uri in (smf.uri, Smf().uri):
        server.subscribe(uri)
    server.add()
    # The verdict rests on saved progress, so both outcomes must be in it.
    eventually(
        lambda: (
            [(each["behind"], bool(each["lastError"])) for each in server.status()["subscribers"]]
            == [(0, False), (1, True)]
        )
    )
    eventually(lambda: max(each["lagSeconds"] for each in server.status()["subscribers"]) > 1.5)
    assert server.status()["stalled"] is None


def test_an_application_that_keeps_failing_stops_no_resend_of_another(start, stack, straggler):
    # The resends run from the first delivery. One must be left when the late request lands, two writes later.
    server = start(notify_timeout=0.2, resend_times="1,1,1")
    server.subscribe(straggler.uri)
    straggler.put_next_aside()
    key, link = server.add()
    eventually(lambda: key in straggler.held)
    straggler.behave = lambda request: 500 if b"poison" in request.content else None
    server.add(app_id="poison")
    server.expect(204, "DELETE", link)
    eventually(lambda: not straggler.held)
    straggler.take(straggler.aside)
    eventually(lambda: not straggler.held)


def test_a_slow_application_gets_its_time_while_quick_ones_keep_changing(start, stack):
    server, smf = start(notify_timeout=0.2), stack.enter_context(Smf())
    link = stack.enter_context(Link(smf.port))
    link.intercept = lambda data, _: time.sleep(0.6 * (b"heavy" in data))
    server.subscribe(f"{link.url}/notify")
    (key, target), versions = server.add(), iter(range(10**6))
    server.add(app_id="heavy")

    def acknowledged():
        server.expect(200, "PUT", target, application(key, pfd(str(next(versions)))))
        holders = server.expect(200, "GET", "/pfdf-admin/v1/applications/heavy")["holders"]
        return holders[0]["state"] == "current"

    eventually(acknowledged, 40)


def test_batches_shrink_for_an_smf_that_gives_up_on_large_ones(start, stack):
    refusal = 500, {"cause": "INSUFFICIENT_RESOURCES"}
    server, smf = start(), stack.enter_context(Smf(lambda r: refusal if len(r.body) > 50 else None, release=None))
    server.subscribe(smf.uri)
    server.provision(*(application(str(number)) for number in range(600)))
    eventually(lambda: len(smf.held) == 600)


def test_a_slow_smf_is_not_swamped_anew_by_each_worker_that_takes_over(start, stack, store):
    """It works through every request in turn, so for a while it answers none, and the holder gives way."""
    smf = stack.enter_context(Smf(lambda request: time.sleep(0.004 * len(request.body)), release=None))
    nodes = [start(redis_url=store.url, lease_time=1, notify_timeout=0.4, workers=2) for _ in range(2)]
    nodes[0].subscribe(smf.uri)
    nodes[0].provision(*(application(str(number)) for number in range(1100)))
    eventually(lambda: len(smf.held) == 1100, 40)
    assert sum(len(request.body) == 1000 for request in smf.received) == 1


def test_a_slow_smfs_backlog_is_not_started_over_after_a_crash(start, stack):
    def work(request):
        return HANG if len(request.body) > 10 else time.sleep(0.02 * len(request.body))

    server, smf = start(notify_timeout=0.4, resend_times="600", lease_time=2), stack.enter_context(Smf(work))
    server.subscribe(smf.uri)
    server.provision(*(application(str(number)) for number in range(300)))
    eventually(lambda: len(smf.held) > 200, 60)
    server.restart(signal.SIGKILL)
    eventually(lambda: len(smf.held) == 300, 60)
    taken = sum(len(request.body) for request in smf.received if len(request.body) <= 10)
    assert taken < 450
