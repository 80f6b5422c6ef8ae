"""Judges a history: a list of events, each with its `kind`, and the times at which it `began` and `ended`.

An application's state is the set of its PFDs' ids, which is empty if it does not exist. One AF writes it, one request
at a time. A write without a final answer may or may not count, until the next one is acknowledged.
"""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict

from tests.chaos.delivery import false_reports, missing_reports, owed_reports, unfair_waits

GONE = frozenset()
RECOVERY = 4.0  # seconds after an outage within which a node may still answer from what it last knew
LATENESS = 15.0  # seconds after a fault within which requests that it held up may still land


class Application:
    def __init__(self):
        self.began, self.ended, self.possible = [], [], [{GONE}]

    def write(self, event):
        """Returns what is wrong with the answer, if anything."""
        before, method, status, ids = self.possible[-1], event["method"], event["status"], frozenset(event["ids"])
        applicable = {state for state in before if bool(state) != (method == "POST")}
        results = {state | ids if method == "PATCH" else ids for state in applicable}
        fault = None
        if status in (200, 201, 204):
            after = {frozenset(event["state"])}
            fault = None if after <= results else "does not follow from the earlier writes"
        elif status in (None, 503):
            after = before | results
        else:
            after = before
            fault = None if status == 404 and GONE in before else "was refused"
        self.began.append(event["began"])
        self.ended.append(event["ended"])
        self.possible.append(after)
        return fault

    def states(self, began, ended):
        """Those that it may have had at some instant in between."""
        return set().union(*self.possible[bisect_left(self.ended, began) : bisect_right(self.began, ended) + 1])


def during(event, faults, slack):
    return any(fault["began"] <= event["ended"] and event["began"] <= fault["ended"] + slack for fault in faults)


def judge(history):
    """What happened, in numbers; and a line for each violation."""
    events, applications, violations, counts = defaultdict(list), defaultdict(Application), [], Counter()
    for event in history:
        events[event["kind"]].append(event)
    for event in events["write"]:
        counts["acknowledged writes" if event["status"] in (200, 201, 204) else "other writes"] += 1
        if fault := applications[event["key"]].write(event):
            violations.append(f"a write {fault}: {event}")

    for event in events["read"]:
        outages = [fault for fault in events["fault"] if event["node"] in fault["cuts_off"]]
        may_be_old = event["method"] == "GET" and during(event, outages, RECOVERY)
        counts["reads that may be old" if may_be_old else "reads that must be current"] += bool(event["states"])
        if event["status"] not in (None, 200, 204, 404, 503):
            violations.append(f"a read was refused: {event}")
        for key, ids in event["states"].items():
            if (state := frozenset(ids)) not in applications[key].states(event["began"], event["ended"]):
                if may_be_old and state and state in applications[key].states(0, event["ended"]):
                    counts["old answers in an outage"] += 1
                else:
                    violations.append(f"{key} was read as {sorted(state)}, which is lost, undone or old: {event}")

    delaying = [fault for fault in events["fault"] if fault["delays"]]
    counts["notifications"] = len(events["notification"])
    for event in events["unfit"]:
        counts["deltas that an SMF could not apply"] += 1
        if not during(event, delaying, LATENESS):
            violations.append(f"an SMF could not apply a notification, though none was late: {event}")

    counts["applications reported"] = len({key for event in events["report"] for key in event["keys"]})
    counts["applications that had to be reported"] = len(owed_reports(history))
    violations += unfair_waits(history) + false_reports(history) + missing_reports(history)

    for event in events["rest"]:
        truth = next(iter(event["nodes"].values()))
        for name, held in (*event["nodes"].items(), *event["smfs"].items()):
            if wrong := sorted(key for key in truth.keys() | held.keys() if truth.get(key) != held.get(key)):
                violations.append(f"at rest, {name} differs in {len(wrong)} applications, such as {wrong[:3]}")
        for key, application in applications.items():
            if frozenset(truth.get(key, ())) not in application.possible[-1]:
                violations.append(f"at rest, {key} is {truth.get(key)}: an acknowledged write is lost or undone")
        violations += [
            f"{uri} has {count} subscriptions" for uri, count in event["subscriptions"].items() if count != 1
        ]
    violations += [event["what"] for event in events["trouble"]]
    if not events["rest"]:
        violations.append("the run did not come to rest")

    overlapping = sum(
        during(one, (other for other in events["fault"] if other is not one), 0) for one in events["fault"]
    )
    kinds = dict(sorted(Counter(fault["name"] for fault in events["fault"]).items()))
    return {"faults": len(events["fault"]), "of which overlapped": overlapping, "kinds": kinds, **counts}, violations
