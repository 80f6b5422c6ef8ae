"""Delivery is fair, isolated, polite, truthful, patient and cheap, while writes go on and SMFs misbehave.

These tests see only what an SMF, an AF, an operator and the store see.
"""

import threading
import time
from collections import Counter
from functools import partial
from itertools import count, cycle

import pytest

from tests.support.backlogs import bytes_for_a_small_write, scrape_with_backlogs
from tests.support.listener import DROP, HANG
from tests.support.parties import Af, Smf
from tests.support.server import Client, application, eventually, pfd, transaction

LARGE_IDS = ["a", "b", "c", "d", "e", "f"]
TEN_IDS = [f"app{number}" for number in range(10)]
FAR_OFF = 3600  # An allowed delay that no test outlasts


class Provider(Af):
    """An AF with one transaction, which asks for reports."""

    def __init__(self, server):
        super().__init__()
        self.client = Client(server.url, release=None)
        self.applications = {}
        self.link = None
        self.versions = count()

    def change(self, *ids, allowed_delay=FAR_OFF, size=1):
        """Give these applications new PFDs of about `size` bytes, in one write."""
        new_pfd = pfd(f"v{next(self.versions)}", urls=["x" * size])
        for application_id in ids:
            self.applications[application_id] = application(application_id, new_pfd, allowedDelay=allowed_delay)
        reporting = {"supportedFeatures": "2", "notificationDestination": self.url}
        if self.link:
            self.client.expect(200, "PUT", self.link, transaction(*self.applications.values(), **reporting))
        else:
            self.link = self.client.provision(*self.applications.values(), af="provider", **reporting)["self"]

    def reported(self):
        """The ids in all reports so far, in order."""
        reports = [report for request in self.recorded() for report in request.body]
        return [application_id for report in reports for application_id in report["externalAppIds"]]

    def reported_before_a_last_change(self, allowed_delay):
        """Write the application "last", which the SMF must not take. Return the ids that are reported before it."""
        self.change("last", allowed_delay=allowed_delay)
        eventually(lambda: "last" in self.reported(), 60)
        return [application_id for application_id in self.reported() if application_id != "last"]

    def stop(self):
        self.client.session.close()
        super().stop()


@pytest.fixture
def smf(stack):
    """It does not check requests against the official files, which is slow for many or large ones."""
    return stack.enter_context(Smf(release=None))


@pytest.fixture
def set_up(start, stack, smf):
    """Starts a node to which the SMF subscribes. Returns it and an AF."""

    def setting_up(**settings):
        server = start(release=None, **settings)
        server.subscribe(smf.uri)
        af = stack.enter_context(Provider(server))
        stack.callback(quieten, smf)
        return server, af

    return setting_up


def quieten(smf):
    """End a behaviour that writes, before the node stops."""
    smf.behave = lambda _: 500
    smf.recorded()  # This waits for the request in hand.


def ids_in(request):
    return [entry["applicationId"] for entry in request.body]


def tries(smf):
    """How often the SMF has been sent each application."""
    return Counter(application_id for request in smf.recorded() for application_id in ids_in(request))


def change_large_applications(af, written, _request):
    """An SMF's behaviour: it is so slow that all applications change before it answers."""
    written.wait(60)
    af.change(*LARGE_IDS, size=520_000)


def test_applications_that_change_faster_than_they_are_sent_all_get_their_turn(set_up, smf):
    _, af = set_up(notify_timeout=600)
    written = threading.Event()
    smf.behave = partial(change_large_applications, af, written)
    af.change(*LARGE_IDS, size=520_000)
    written.set()

    eventually(lambda: len(smf.held) == 6 or max(tries(smf).values(), default=0) > 2, 60)
    sent_ids = [application_id for request in smf.recorded() for application_id in ids_in(request)]
    assert sorted(set(sent_ids)) == LARGE_IDS
    last_turn = max(map(sent_ids.index, LARGE_IDS))
    assert max(Counter(sent_ids[:last_turn]).values()) <= 2


def test_an_af_is_told_of_applications_that_have_not_had_their_turn(set_up, smf):
    _, af = set_up(notify_timeout=600)
    written = threading.Event()
    smf.behave = lambda request: HANG if len(smf.received) >= 2 else change_large_applications(af, written, request)
    af.change(*LARGE_IDS, size=520_000, allowed_delay=3)
    written.set()
    smf.wait(3, within=60)

    lacking = set(LARGE_IDS) - smf.held.keys()
    assert lacking
    assert lacking <= set(af.reported_before_a_last_change(allowed_delay=3))


def test_the_lag_is_the_age_of_the_oldest_change_that_is_missing(set_up, smf):
    server, af = set_up(notify_timeout=600)
    smf.behave = lambda _: HANG
    af.change("a", allowed_delay=2)
    af.wait()  # So the change has been missing for 2 s.
    af.change("a")
    assert server.status()["subscribers"][0]["lagSeconds"] > 1.5


def test_a_refused_application_that_keeps_changing_starves_no_retry(set_up, smf):
    _, af = set_up()
    written = threading.Event()

    def behave(request):
        if "poison" in ids_in(request):
            written.wait(60)
            af.change("poison")
            return 500
        return 500 if len(smf.received) < 5 else None

    smf.behave = behave
    af.change(*TEN_IDS, "poison")
    written.set()
    eventually(lambda: len(smf.held) == 10 or tries(smf)["poison"] > 50, 90)
    assert sorted(smf.held) == TEN_IDS


def test_an_smf_that_would_take_what_it_took_before_keeps_its_subscription(set_up, smf):
    server, af = set_up(dead_subscriber_time=0.3)
    af.change("welcome")
    server.wait_until_delivered()

    smf.behave = lambda request: None if ids_in(request) == ["welcome"] else 500
    for application_id in TEN_IDS[:3]:
        af.change(application_id)
        eventually(lambda application_id=application_id: tries(smf)[application_id])
    af.change(*TEN_IDS[3:], allowed_delay=3)

    def is_reported_or_unsubscribed():
        af.change("poison")
        return af.received or not server.status()["subscribers"]

    eventually(is_reported_or_unsubscribed, 60)
    assert len(server.status()["subscribers"]) == 1


def test_an_smf_is_tried_with_more_of_what_it_took_if_it_has_come_to_refuse_a_few(set_up, smf):
    server, af = set_up(dead_subscriber_time=0.01)
    af.change(*TEN_IDS)
    server.wait_until_delivered()
    refused_ids = {*TEN_IDS[:3], "poison"}
    smf.behave = lambda request: 404 if refused_ids.intersection(ids_in(request)) else None
    af.change("poison")
    eventually(lambda: "answers again" in server.log or "is removed" in server.log, 60)
    assert "is removed" not in server.log


def test_an_smf_is_tried_with_what_it_took_even_if_that_has_changed(set_up, smf):
    server, af = set_up(dead_subscriber_time=0.01)
    af.change("welcome")
    server.wait_until_delivered()
    smf.behave = lambda request: None if ids_in(request) == ["welcome"] else 500
    af.change(*map(str, range(100)), "welcome")
    eventually(lambda: "answers again" in server.log or "is removed" in server.log, 60)
    assert "is removed" not in server.log


def test_an_application_that_gets_retry_after_costs_the_others_a_few_pauses(set_up, smf):
    _, af = set_up(max_retry_after=0.1)
    smf.behave = lambda request: (503, {}, {"Retry-After": "1"}) if "poison" in ids_in(request) else None
    af.change(*map(str, range(200)), "poison")
    eventually(lambda: len(smf.held) == 200 or tries(smf)["poison"] > 10, 60)
    assert len(smf.held) == 200


def test_the_parts_of_a_large_request_that_hung_hold_up_no_later_change(set_up, smf):
    server, af = set_up(notify_timeout=4)
    smf.behave = lambda request: HANG if "200" in ids_in(request) else None
    af.change(*map(str, range(400)))
    eventually(lambda: tries(smf)["200"] >= 2)
    server.add(app_id="later")
    eventually(lambda: "later" in smf.held)
    assert server.failed_notifications() == 1


def test_a_leader_after_an_older_node_still_knows_all_that_an_smf_has_refused(set_up, smf, store):
    server, af = set_up(redis_url=store.url, resend_times="600", lease_time=1)
    smf.behave = lambda request: (200, [{"applicationId": ids_in(request), "pfdError": {"cause": "SYSTEM_FAILURE"}}])
    af.change(*map(str, range(50)))
    eventually(lambda: len(server.status()["subscribers"][0]["failed"]) == 50)
    server.kill()
    store.ask("HSET", "{pfdf}:meta", "sending", "an older node")
    smf.behave = lambda _: None
    server.start()
    eventually(lambda: len(smf.held) == 50)


def test_a_404_to_one_removal_holds_up_no_other_application(start, stack, smf):
    server = start()
    _, link = server.add(app_id="never-held")
    server.subscribe(smf.uri)
    smf.behave = lambda request: 404 if {"never-held", "last"} & set(ids_in(request)) else None
    server.expect(204, "DELETE", link)
    smf.wait(2)

    af = stack.enter_context(Provider(server))
    af.change("innocent", allowed_delay=3)
    eventually(lambda: smf.held or af.received)
    assert af.reported_before_a_last_change(allowed_delay=3) == []
    assert smf.held.keys() == {"innocent"}


def test_a_change_does_not_wait_for_a_retry_that_hangs(set_up, smf):
    server, af = set_up(notify_timeout=1)
    smf.behave = lambda request: HANG if "stuck" in ids_in(request) else None
    af.change("stuck")
    smf.wait(3)  # Two tries have timed out, and the third has been given more time.

    af.change("innocent")
    eventually(lambda: "innocent" in smf.held, 60)
    assert server.failed_notifications() == 2


@pytest.mark.parametrize("statuses", [[500], [500, 502], [DROP]], ids=str)
def test_requests_to_an_smf_that_takes_nothing_are_bounded_by_time_alone(set_up, smf, statuses):
    server, af = set_up()
    answers = cycle(statuses)
    smf.behave = lambda _: next(answers)
    began = time.monotonic()
    for _ in range(150):
        server.add()
    af.change("last", allowed_delay=2)
    af.wait()  # So the count includes 2 s without writes.

    request_count = len(smf.recorded())
    refills = (time.monotonic() - began) / 3
    assert 0 < request_count <= 25 + refills


def test_a_small_write_costs_the_store_little_however_much_smfs_have_refused(start, stack, store):
    start = partial(start, release=None)
    assert bytes_for_a_small_write(start, stack, store, smf_count=5, application_count=1000) < 20_000


def test_a_scrape_takes_no_memory_for_each_smfs_backlog(start, store):
    start = partial(start, release=None)
    assert scrape_with_backlogs(start, store, smf_count=200, application_count=6000).growth < 15


def test_an_af_gets_no_report_if_the_store_goes_away_as_the_smf_answers(set_up, smf, store):
    server, af = set_up(redis_url=store.url, lease_time=2)
    has_arrived = threading.Event()
    is_store_away = threading.Event()

    def behave(request):
        if has_arrived.is_set():
            time.sleep(0.5)  # A verdict that does not wait for this answer comes before it.
        has_arrived.set()
        is_store_away.wait(60)
        return 500 if "last" in ids_in(request) else None

    smf.behave = behave
    af.change("taken", allowed_delay=3)
    eventually(has_arrived.is_set)
    store.kill()
    is_store_away.set()
    eventually(lambda: "taken" in smf.held)
    time.sleep(3)  # The outage outlasts the lease and the allowed delay.
    store.start()

    server.wait_until_delivered()
    assert af.reported_before_a_last_change(allowed_delay=1) == []
