"""The model that judges a chaos run."""

import pytest

from tests.chaos.model import judge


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


OUTAGE = {"kind": "fault", "name": "cut", "cuts_off": ["node2"], "delays": False, "began": 30, "ended": 40}
WRITES = [write(0, "POST", ["1"], 201), write(10, "PUT", ["2"], 503), write(20, "PUT", ["3"]), OUTAGE]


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
