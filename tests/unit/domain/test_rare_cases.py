"""Cases of the domain's rules that a running server seldom meets."""

import pytest

from pfdf.domain.allowance import Allowances
from pfdf.domain.application import Application, Owner, Stamp
from pfdf.domain.callbacks import CallbackRule
from pfdf.domain.notifications import reported_failures
from pfdf.domain.provisioning import RequestedChange, StoredState, Usage, plan_write
from pfdf.domain.timeline import Timeline
from tests.unit.domain.test_provisioning_plan import FORBIDDING, TRANSACTION, failures


def test_an_smf_from_before_the_oldest_known_revision_gets_all_pfds():
    kept = {"pfdId": "kept", "urls": ["a"]}
    added = {"pfdId": "added", "urls": ["b"]}
    application = Application("app", {"kept": kept, "added": added}, {"kept": 10, "added": 30}, (20, 30))
    assert application.since(20) == ([added], True)
    assert application.since(15) == ([kept, added], False)


def test_a_teredo_address_is_judged_by_the_ipv4_address_of_its_client():
    """Only decides; nothing connects. The last 32 bits are those of 127.0.0.1, inverted."""
    assert CallbackRule().objection("2001:0:909:909::80ff:fffe") == CallbackRule().objection("127.0.0.1")
    assert not CallbackRule().objection("2001:0:909:909::f6f6:f6f6")  # 9.9.9.9


@pytest.mark.parametrize("answer", [None, {}, []])
def test_an_empty_answer_of_an_smf_reports_no_failure(answer):
    assert reported_failures(answer) == {}


def test_a_lone_report_with_a_lone_id_is_understood():
    report = {"applicationId": "video", "pfdError": {"cause": "INSUFFICIENT_RESOURCES"}}
    assert reported_failures(report) == {"video": "INSUFFICIENT_RESOURCES"}


def test_too_many_clients_are_forgotten_and_start_with_a_full_allowance(monkeypatch):
    monkeypatch.setattr("pfdf.domain.allowance._MAX_CLIENTS", 2)
    allowances = Allowances(cost_seconds=6, allowance_seconds=6)
    for client in "abc":
        allowances.spend(client, now=0)
    assert [allowances.seconds_to_wait(client, now=0) for client in "abc"] == [0, 0, 6]


def test_a_full_timeline_makes_old_revisions_seem_younger_but_never_older(monkeypatch):
    monkeypatch.setattr("pfdf.domain.timeline._MAX_SPANS", 4)
    timeline = Timeline()
    for number in range(1, 6):  # The store's clock is wrong, so each arrival takes a span.
        timeline.record_arrival(number, earliest=number - 1, latest=number, time_of_day=1000 + number)
    assert [timeline.age_seconds(revision, now=5) for revision in range(1, 6)] == [3, 3, 2, 1, 0]


def test_a_revision_that_has_not_arrived_has_no_age():
    assert Timeline().age_seconds(1, now=100) == 0


def test_a_forbidden_pfd_may_not_change_a_member_that_is_no_list():
    pfd = {"pfdId": "p", "domainNames": ["a"], "dnProtocol": "TLS_SNI"}
    old = Application("old", {"p": pfd}, {"p": 5}, (5,), Owner("af", "t1", "old"))
    before = StoredState(TRANSACTION, {"old": old}, Usage(1, 1))
    requested = RequestedChange(TRANSACTION, {"old": {"pfds": {"p": {**pfd, "dnProtocol": "DNS_QNAME"}}}})
    assert list(failures(plan_write(before, requested, FORBIDDING, Stamp("af"))).values()) == [["old"]]
