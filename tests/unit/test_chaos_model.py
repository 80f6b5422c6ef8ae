"""The model that judges a chaos run."""

import pytest

from tests.chaos.delivery import false_reports, missing_reports, unfair_waits
from tests.chaos.model import judge
from tests.support.listener import HANG


def write(at, method, ids, status=200):
    return {
        "kind": "write",
        "key": "a",
        "method": method,
        "ids": ids,
        "state": ids,
        "status": status,
        "began": at,
        "ended": at + 1,
    }


def read(at, ids, node="node1"):
    return {
        "kind": "read",
        "node": node,
        "method": "GET",
        "status": 200,
        "states": {"a": ids},
        "began": at,
        "ended": at,
    }


def rest(node, smf):
    return {"kind": "rest", "nodes": {"node1": {"a": node}}, "smfs": {"smf": {"a": smf}}, "subscriptions": {}}


def outage(began, ended):
    effects = {"cuts_off": ["node2"], "delays": False, "may_hit_leader": True}
    return {"kind": "fault", "name": "cut", **effects, "began": began, "ended": ended}


def subscribe(at, smf="smf", status=201):
    return {"kind": "subscribe", "smf": smf, "status": status, "began": at, "ended": at}


def sent(at, ids, status=204, *, key="a", seconds=0, is_push=False):
    """A request, after which the SMF holds the PFDs `ids` of the application."""
    times = {"began": at, "ended": at + seconds}
    return {"kind": "request", "smf": "smf", "states": {key: ids}, "status": status, "is_push": is_push, **times}


def others(*times):
    """Tries of another application."""
    return [sent(at, ["9"], key="b") for at in times]


def report(at):
    return {"kind": "report", "keys": ["a"], "began": at, "ended": at}


WRITES = [write(0, "POST", ["1"], 201), write(10, "PUT", ["2"], 503), write(20, "PUT", ["3"]), outage(30, 40)]


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ([read(15, ["1"]), read(15, ["2"]), read(35, ["1"], "node2"), rest(["3"], ["3"])], None),
        ([read(25, ["2"]), rest(["3"], ["3"])], "lost, undone or old"),
        ([read(35, ["1"]), rest(["3"], ["3"])], "lost, undone or old"),
        ([read(35, [], "node2"), rest(["3"], ["3"])], "lost, undone or old"),
        ([rest(["2"], ["2"])], "an acknowledged write is lost"),
        ([rest(["3"], ["1"])], "smf differs"),
        ([{**write(50, "PATCH", ["4"]), "state": ["1", "4"]}, rest(["1", "4"], ["1", "4"])], "does not follow"),
        ([], "did not come to rest"),
    ],
)
def test_the_model_tells_a_sound_history_from_a_faulty_one(events, words):
    _, violations = judge(WRITES + events)
    assert [words in line for line in violations] == [True] * bool(words)


# The SMF takes version 1. Version 2 is written from 20 to 21, so its deadline lies between 23 and 24.
CHANGED = [subscribe(0), write(1, "POST", ["1"], 201), sent(2, ["1"]), write(20, "PUT", ["2"])]

FAIRNESS = {
    "two other tries first": (0, [*others(22, 23), sent(24, ["2"]), *others(25)]),
    "three other tries first": (1, [*others(22, 23, 24), sent(25, ["2"])]),
    "never tried": (1, others(22, 23, 24)),
    "one try was made before the leader knew": (0, others(21.1, 22, 23)),
    "an outage hid the write": (0, [outage(19, 25), *others(22, 23, 24)]),
    "requests queued behind a slow one": (0, [sent(20, ["9"], key="b", seconds=5), *others(25.1, 25.2, 25.3)]),
    "a new leader starts again": (0, [*others(22, 23), outage(24, 25), *others(26, 27)]),
    "a new leader is unfair too": (1, [*others(22, 23), outage(24, 25), *others(26, 27, 28)]),
    "its own request still hangs": (0, [sent(19, ["1"], HANG), *others(22, 23, 24)]),
    "its own wait has grown": (0, [*(sent(at, ["1"], 500) for at in range(22, 28)), *others(29, 30, 31)]),
    "its retry is starved": (1, [sent(22, ["1"], 500), *others(29, 30, 31)]),
    "the SMF may have two subscriptions": (0, [subscribe(-1, status=None), *others(22, 23, 24)]),
}

FALSE_REPORTS = {
    "taken in time": (1, [sent(21, ["2"])]),
    "a later version taken in time": (1, [write(21, "PUT", ["3"]), sent(22, ["3"])]),
    "taken in time, just before an outage": (1, [sent(21, ["2"]), outage(21, 29)]),
    "taken in time, before a failure": (1, [sent(21, ["2"]), sent(22, [], 500, key="b")]),
    "taken in time, before another SMF came": (1, [sent(21, ["2"]), subscribe(22, "other")]),
    "another SMF lacks it": (0, [sent(21, ["2"]), subscribe(10, "other")]),
    "only the old version taken": (0, [sent(21, ["1"])]),
    "refused": (0, [sent(21, ["1"], 500)]),
    "taken at the last moment": (0, [sent(22.9, ["2"])]),
    "answered slowly": (0, [sent(21, ["2"], seconds=1)]),
    "a write without an answer may count": (0, [sent(21, ["2"]), write(22, "PUT", ["3"], None)]),
    "asked again after an outage, in vain": (0, [sent(21, ["2"]), outage(21, 28), sent(29, ["2"], 500)]),
    "pushed again, in vain": (0, [sent(21, ["2"], is_push=True), sent(22, ["2"], 500, is_push=True)]),
}

MISSING_REPORTS = {
    "never sent": (1, []),
    "refused": (1, [sent(21, ["1"], 500)]),
    "only the old version taken": (1, [sent(21, ["1"])]),
    "taken too late": (1, [sent(26, ["2"])]),
    "reported only before the deadline": (1, [report(10)]),
    "taken long after an outage": (1, [outage(22, 30), sent(40, ["2"])]),
    "reported": (0, [report(24)]),
    "taken in time": (0, [sent(21, ["2"])]),
    "taken before the leader had judged": (0, [sent(24.5, ["2"])]),
    "taken just after an outage": (0, [outage(22, 30), sent(32, ["2"])]),
    "a push accepted": (0, [sent(21, ["1"], is_push=True)]),
    "removed": (0, [write(22, "DELETE", [], 204)]),
    "another SMF came later": (0, [sent(21, ["2"]), subscribe(22, "other")]),
}


@pytest.mark.parametrize("case", FAIRNESS)
def test_a_wait_is_unfair_unless_an_allowance_explains_it(case):
    count, events = FAIRNESS[case]
    assert len(unfair_waits(CHANGED + events)) == count


@pytest.mark.parametrize("case", FALSE_REPORTS)
def test_a_report_is_false_if_the_leader_could_know_that_all_took_the_change(case):
    count, events = FALSE_REPORTS[case]
    assert len(false_reports([*CHANGED, *events, report(30)])) == count


@pytest.mark.parametrize("case", MISSING_REPORTS)
def test_a_report_is_missing_if_an_smf_lacked_the_change_at_the_deadline(case):
    count, events = MISSING_REPORTS[case]
    assert len(missing_reports(CHANGED + events)) == count


@pytest.mark.parametrize(
    ("events", "kinds"),
    [
        (others(22, 23, 24), ["unfair", "missing report"]),
        ([sent(21, ["2"]), report(30)], ["false report"]),
    ],
)
def test_the_model_judges_deliveries_even_if_all_ends_well(events, kinds):
    _, violations = judge([*CHANGED, *events, sent(50, ["2"]), rest(["2"], ["2"])])
    assert [line.partition(":")[0] for line in violations] == kinds
