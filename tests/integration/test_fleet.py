"""Many subscribers at once, and applications that one subscriber cannot take."""

import json
import time

import pytest

from tests.support.links import Link
from tests.support.listener import HANG
from tests.support.parties import Af, Smf
from tests.support.server import application, eventually, megabytes, paused, pfd, run_pfdf
from tests.support.sink import running_sink

CATALOGUES = {
    "3,000 small applications": lambda: [
        application(f"app{number}", *(pfd(f"p{index}") for index in range(12))) for number in range(3000)
    ],
    "one of 6.7 MB": lambda: [application("large", *(pfd(f"p{index}") for index in range(118_000)))],
}


def subscribers(server):
    return server.status()["subscribers"]


def refusing(*application_ids, answer=500):
    """An SMF's behaviour: it gives that answer to any request with one of these applications."""

    def behave(request):
        return answer if any(entry["applicationId"] in application_ids for entry in request.body) else None

    return behave


@pytest.mark.parametrize("catalogue", CATALOGUES)
def test_a_fleet_shares_one_copy_of_what_it_is_sent(start, stack, store, catalogue):
    server, sink = start(redis_url=store.url, release=None), stack.enter_context(running_sink())
    for number in range(100):
        server.subscribe(f"{sink.url}/{number}")
    (worker,) = server.workers()
    before = megabytes(worker)
    start(redis_url=store.url, release=None, faces="af").provision(*CATALOGUES[catalogue]())
    eventually(lambda: sink.totals()["bytes"] > 100 * 1_800_000, 120)
    eventually(lambda: not any(subscriber["behind"] for subscriber in subscribers(server)), 120)
    assert megabytes(worker, "VmHWM") - before < 150


def test_subscribers_that_are_down_hold_no_copy_of_their_backlog(start):
    server, away = start(release=None), Smf()
    for number in range(100):
        server.subscribe(f"{away.uri}/{number}")
    (worker,) = server.workers()
    before = megabytes(worker)
    server.provision(*CATALOGUES["3,000 small applications"]())
    eventually(lambda: all(subscriber["lastError"] for subscriber in subscribers(server)), 120)
    assert megabytes(worker, "VmHWM") - before < 150


@pytest.mark.parametrize("answer", [404, 503, HANG], ids=str)
def test_a_subscriber_that_is_down_is_probed_with_one_application(start, stack, answer):
    server, smf = start(notify_timeout=0.3), stack.enter_context(Smf(lambda _: answer, release=None))
    server.subscribe(smf.uri)
    server.provision(*(application(str(number)) for number in range(50)))
    smf.wait(3)
    assert [len(request.body) for request in smf.received[:3]] == [50, 1, 1]


def test_subscribers_that_hang_leave_the_others_their_share(start, stack):
    server = start(notify_timeout=600, release=None)
    hanging, smf = stack.enter_context(Smf(lambda _: HANG, release=None)), stack.enter_context(Smf(release=None))
    for number in range(40):
        server.subscribe(f"{hanging.uri}/{number}")
    server.subscribe(smf.uri)
    server.provision(*(application(str(number), pfd(urls=["x" * 10_000])) for number in range(200)))
    eventually(lambda: len(smf.held) == 200 and len(hanging.received) == 40, 60)
    assert sum(len(request.content) for request in hanging.received) < 32_000_000


@pytest.mark.parametrize("count", [1, 12])
def test_other_afs_get_no_report_for_applications_that_an_smf_cannot_take(start, stack, count):
    poisons = [f"poison{number}" for number in range(count)]
    server, smf, af = start(), stack.enter_context(Smf(refusing(*poisons))), stack.enter_context(Af())
    reporting = {"supportedFeatures": "2", "notificationDestination": af.url}
    server.subscribe(smf.uri)
    server.provision(*map(application, poisons))
    smf.wait(3)
    server.provision(application("innocent", allowedDelay=3), af="other", **reporting)
    smf.behave = refusing(*poisons, "last")
    server.provision(application("last", allowedDelay=4), af="third", **reporting)
    assert af.wait().body == [{"externalAppIds": ["last"], "failureCode": "MALFUNCTION"}]
    assert smf.held.keys() == {"innocent"}


@pytest.mark.parametrize("status", [501, 503, 507])
def test_any_server_error_for_one_application_holds_up_no_other(start, stack, status):
    server = start()
    smf = stack.enter_context(Smf(refusing("poison", answer=(status, {"cause": "INSUFFICIENT_RESOURCES"}))))
    server.subscribe(smf.uri)
    server.add(app_id="poison")
    smf.wait()
    server.provision(*(application(str(number)) for number in range(20)))
    eventually(lambda: len(smf.held) == 20)


def test_the_log_says_when_a_failed_application_has_been_taken(start, stack):
    server = start()
    smf = stack.enter_context(Smf(refusing("poison")))
    server.subscribe(smf.uri)
    server.add(app_id="poison")
    eventually(lambda: "did not take all" in server.log)
    assert "has taken all" not in server.log
    smf.behave = refusing()
    eventually(lambda: "has taken all that had failed" in server.log)


def test_an_smf_that_cannot_take_one_application_is_not_removed_as_dead(start, stack):
    server, smf = start(dead_subscriber_time=0.2), stack.enter_context(Smf(refusing("poison")))
    link = server.subscribe(smf.uri)
    server.add(app_id="poison")
    smf.wait(6)
    assert eventually(lambda: subscribers(server)[0]["failed"]) == {"poison": "UNSPECIFIED_NF_FAILURE"}
    server.expect(204, "DELETE", link)


def test_an_smf_that_takes_nothing_is_removed_as_dead(start, stack):
    server, smf = start(dead_subscriber_time=0.2), stack.enter_context(Smf(lambda _: 500))
    server.subscribe(smf.uri)
    server.provision(*(application(str(number)) for number in range(20)))
    eventually(lambda: "has been dead" in server.log)
    assert subscribers(server) == []


def test_the_resends_of_a_slow_application_end_while_small_changes_go_on(start, stack, store):
    answers = iter([HANG])  # A busy worker might see the first slow answer before its time-out, and resend nothing.
    smf = stack.enter_context(Smf(lambda request: next(answers, None) if b"heavy" in request.content else None))
    server = start(redis_url=store.url, notify_timeout=0.5, resend_times="1,1")
    link = stack.enter_context(Link(smf.port))
    link.intercept = lambda data, _: time.sleep(0.6 * (b"heavy" in data))
    resends = "{pfdf}:doubts:" + server.subscribe(f"{link.url}/notify").rpartition("/")[2]
    quick, quick_link = server.add()
    store_commands = stack.enter_context(store.recording())
    server.add(app_id="heavy")
    eventually(lambda: any(words[:2] == ["SADD", resends] and "heavy" in words for words in store_commands()))

    def have_resends_ended():
        server.expect(200, "PUT", quick_link, application(quick, pfd(str(time.monotonic_ns()))))
        return store.ask("SISMEMBER", resends, "heavy") == 0

    eventually(have_resends_ended, 40)
    assert "heavy" in smf.held


def test_losing_the_lease_is_logged_with_the_reason(start, store, smf):
    server = start(redis_url=store.url, lease_time=2)
    eventually(server.delivers)
    store.ask("HSET", "{pfdf}:leases", "delivery", "another")
    eventually(lambda: "lost the lease for delivery: another worker has taken it" in server.log)
    assert "WARNING" in next(line for line in server.log.splitlines() if "another worker has taken it" in line)
    eventually(server.delivers)
    # The store names the leader before the worker knows of it. A delivery shows that it does.
    server.subscribe(smf.uri)
    server.add()
    smf.wait()
    with paused(*server.workers()):
        time.sleep(2.5)
    eventually(lambda: "lost the lease for delivery: it was not renewed within 2 s" in server.log)


def test_progress_is_saved_in_the_form_that_older_nodes_read(start, stack, store):
    server, smf = start(redis_url=store.url), stack.enter_context(Smf(refusing("poison")))
    subscription_id = server.subscribe(smf.uri).rpartition("/")[2]
    server.add(app_id="poison")
    eventually(lambda: subscribers(server)[0]["failed"])
    summary = json.loads(store.ask("HGET", "{pfdf}:progress", subscription_id))
    assert summary.keys() == {"cursor", "owed", "trusted_after", "failing_since", "last_error", "last_cause"}

    server.stop()
    summary["owed"] = {"gone": "", "poison": "SYSTEM_FAILURE"}  # as an older node might leave it
    store.ask("HSET", "{pfdf}:progress", subscription_id, json.dumps(summary))
    smf.held["gone"], smf.behave = {}, lambda _: None
    server.start()
    eventually(lambda: smf.held.keys() == {"poison"})


def test_the_status_and_the_console_show_when_a_subscriber_last_took_something(start, smf):
    server = start()
    server.subscribe(smf.uri)
    assert subscribers(server)[0]["lastTaken"] is None
    server.add()
    taken_at = eventually(lambda: subscribers(server)[0]["lastTaken"])
    assert taken_at in run_pfdf("status", url=server.url).stdout
    assert f'datetime="{taken_at}"' in server.get("/console/subscribers").text
