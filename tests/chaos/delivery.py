"""Judges whether deliveries were fair, and reports truthful, all through a history.

It reads these events, each with the times at which it `began` and `ended`:

- `write`: an AF's request for the application `key`, with the `ids` of the PFDs in it, and its `status`.
- `subscribe`: an attempt of the SMF `smf` to subscribe, and its `status`.
- `request`: a notification or a push as `smf` saw it. `states` gives the PFDs' ids that it held afterwards, for each
  application in the request. A request is a try of each of these applications.
- `report`: the AF was told that the applications `keys` had not reached every SMF.
- `fault`: see `faults.py`. From outside, any fault but an SMF's may have hit the leader of deliveries.

All times are in seconds.
"""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from operator import itemgetter
from typing import NamedTuple

from tests.support.listener import HANG

ACKNOWLEDGED = (200, 201, 204)
ALLOWED_DELAY = 3  # of every write
NOTIFY_TIMEOUT = 1
LONGEST_TIMEOUT = 8 * NOTIFY_TIMEOUT
FIRST_RETRY_WAIT = 0.1
LONGEST_RETRY_WAIT = 30
FAIR_TRIES = 2
REACTION = 0.5  # within which a working leader learns of a write, or saves its progress
TAKEOVER = 6  # after a fault, within which a leader is at work again and has tried each SMF

_began = itemgetter("began")


class Change(NamedTuple):
    """One write to an application."""

    key: str
    began: float
    ended: float
    is_certain: bool
    """It was acknowledged, and cannot have left the application as it was."""
    new_ids: set
    """The PFDs that are first written by this write or a later one."""

    def is_held_after(self, request):
        """Whether the request left the SMF with this change or a later one. A removal is always the last."""
        held = request["states"][self.key]
        return not held or not self.new_ids.isdisjoint(held)


class SmfRecord:
    """What one SMF saw."""

    def __init__(self, name, history):
        self.name = name
        attempts = [event for event in _events(history, "subscribe") if event["smf"] == name]
        self.may_be_subscribed_from = attempts[0]["began"]
        self.subscribed_from = attempts[-1]["ended"] if attempts[-1]["status"] == 201 else math.inf
        self.may_be_subscribed_twice = any(attempt["status"] is None for attempt in attempts)
        self.requests = [event for event in _events(history, "request") if event["smf"] == name]
        self.troubles = [each for each in self.requests if each["status"] != 204 or _is_slow(each)]
        """The requests that it failed, or answered so slowly that the leader may have given up."""
        self.tries = defaultdict(list)
        """The requests for each application."""
        for request in self.requests:
            for key in request["states"]:
                self.tries[key].append(request)

    def may_have_failed(self, request):
        """Whether it was a trouble, or may have waited unseen behind one."""
        return _overlaps(self.troubles, request["began"] - REACTION, request["ended"])

    def tries_between(self, began, ended):
        """How often each application was tried in that time."""
        first = bisect_left(self.requests, began, key=_began)
        end = bisect_left(self.requests, ended, key=_began)
        return Counter(key for request in self.requests[first:end] for key in request["states"])


def unfair_waits(history):
    """A line for each application that was due to an SMF while another was tried there more than twice.

    An application is due from a change, or from a try that failed, until its next try. The allowances are:

    - Requests may have been made before the leader knew. So tries count only from REACTION after the write.
    - A fault may keep the write from the leader, and requests queue up unseen behind one that has timed out. So if
      the count would start during either, it starts after that.
    - An application whose last try may have failed is not due until its own retry wait is over.
    - A new leader starts again from saved progress. So each fault during the wait allows two more tries.
      A resend that failed just before is not due: the SMF lacks nothing, and the new leader begins its wait anew.
    - An SMF that may have two subscriptions is not judged.
    """
    faults = _leader_faults(history)
    changes = [change for change in _changes(history) if change.is_certain]
    lines = {}
    for smf in _smfs(history):
        if smf.may_be_subscribed_twice:
            continue
        timed_out = [request for request in smf.requests if request["ended"] - request["began"] > NOTIFY_TIMEOUT]
        hindrances = sorted(faults + timed_out, key=_began)
        for key, began, ended in _reasons_to_try(smf, changes, faults):
            earlier_tries = [request for request in smf.tries[key] if request["began"] < began]
            later_tries = smf.tries[key][len(earlier_tries) :]
            tried_at = later_tries[0]["began"] if later_tries else math.inf
            due_at = max(ended, _end_of_retry_wait(smf, earlier_tries, faults)) + REACTION
            due_at = _first_moment_clear_of(hindrances, due_at, REACTION)

            fault_count = sum(_overlaps([fault], due_at - TAKEOVER, tried_at) for fault in faults)
            for other, count in smf.tries_between(due_at, tried_at).most_common(1):
                if count > FAIR_TRIES * (1 + fault_count):
                    line = f"unfair: {smf.name} was sent {other} {count} times while {key} was due, from {due_at:.1f}"
                    lines.setdefault((smf.name, key), line)
    return list(lines.values())


def false_reports(history):
    """A line for each report on an application whose changes all SMFs had taken in time. The allowances are:

    - A report names no version. So any earlier write to the application can justify it, even one without an answer.
    - The leader needs REACTION to take in an answer, so a later answer than that before the deadline is not in time.
    - A slow answer, or one just after a trouble, may have come when the leader had given up. So may one soon after a
      fault, if the request is repeated at once: it may have been held up on its way.
    - The leader must ask again if a fault made it lose the answer, or if a push made the SMF fetch a newer change than
      the leader meant. Then the answer counts only if the SMF has no trouble until the report.
    """
    faults = _leader_faults(history)
    smfs = _smfs(history)
    changes_by_key = defaultdict(list)
    for change in _changes(history):
        changes_by_key[change.key].append(change)

    def is_justified_by(change, reported_at):
        subscribed = [smf for smf in smfs if smf.may_be_subscribed_from < change.ended]
        is_taken = all(_has_taken_in_time(smf, change, reported_at, faults) for smf in subscribed)
        return change.began < reported_at and not is_taken

    return [
        f"false report: {key} was reported at {report['began']:.1f}, though every SMF took it in time"
        for report in _events(history, "report")
        for key in report["keys"]
        if not any(is_justified_by(change, report["began"]) for change in changes_by_key[key])
    ]


def missing_reports(history):
    """A line for each application that had a report owed, and got none after that deadline."""
    last_reported_at = {key: report["began"] for report in _events(history, "report") for key in report["keys"]}
    lines = {
        change.key: f"missing report: {smf_name} lacked {change.key}, written at {change.began:.1f}, at its deadline"
        for change, smf_name in owed_reports(history).values()
        if last_reported_at.get(change.key, -math.inf) < change.began + ALLOWED_DELAY - REACTION
    }
    return list(lines.values())


def owed_reports(history):
    """By application, the last change that an SMF lacked at the deadline, and that SMF's name. The allowances are:

    - The leader may judge a deadline a second late, or TAKEOVER after a fault. An SMF may catch up until then.
    - An SMF that accepts a push counts as having the change, whatever it then fetches.
    - Removing an application ends its transaction, and with that its reports.

    An SMF that applies a request without saying so still lacks the change, for all that the leader can know.
    """
    faults = _leader_faults(history)
    smfs = _smfs(history)
    removed_keys = {write["key"] for write in _events(history, "write") if write["method"] == "DELETE"}
    owed = {}
    for change in _changes(history):
        if not change.is_certain or change.key in removed_keys:
            continue
        judged_by = _first_moment_clear_of(faults, change.ended + ALLOWED_DELAY + 1, TAKEOVER)
        for smf in smfs:
            if smf.subscribed_from < change.began and not _may_have_taken(smf, change, judged_by):
                owed[change.key] = (change, smf.name)
    return owed


def _reasons_to_try(smf, changes, faults):
    """The application, and the times at which the reason began and ended, for each change and each failed try."""
    for change in changes:
        if smf.subscribed_from < change.began:
            yield change.key, change.began, change.ended
    for request in smf.troubles:
        if request["status"] != 204:
            is_before_takeover = _overlaps(faults, request["began"], request["ended"] + REACTION)
            for key in request["states"]:
                if not (is_before_takeover and _is_resend(smf, key, request, changes)):
                    yield key, math.nextafter(request["began"], math.inf), request["ended"]


def _is_resend(smf, key, request, changes):
    """Whether the SMF had taken an application since its last change, when this request came."""
    earlier_ends = [change.ended for change in changes if change.key == key and change.began < request["began"]]
    changed_at = max(earlier_ends, default=-math.inf)
    return any(each["status"] == 204 and changed_at < each["began"] < request["began"] for each in smf.tries[key])


def _end_of_retry_wait(smf, tries, faults):
    """The latest time until which an application may be held back after these tries of it."""
    failed = [each for each in tries if smf.may_have_failed(each) or _overlaps(faults, each["began"], each["ended"])]
    if not failed or failed[-1] is not tries[-1]:
        return -math.inf
    timeout = LONGEST_TIMEOUT if failed[-1]["status"] == HANG else 0
    wait = min(LONGEST_RETRY_WAIT, FIRST_RETRY_WAIT * 2 ** len(failed))
    return failed[-1]["ended"] + timeout + wait


def _has_taken_in_time(smf, change, reported_at, faults):
    deadline = change.began + ALLOWED_DELAY
    for request in smf.tries[change.key]:
        is_in_time = change.began < request["ended"] < deadline - REACTION
        if not is_in_time or not change.is_held_after(request) or smf.may_have_failed(request):
            continue
        is_near_a_fault = _overlaps(faults, request["began"] - TAKEOVER, reported_at)
        is_repeated = any(0 < each["began"] - request["ended"] < NOTIFY_TIMEOUT for each in smf.tries[change.key])
        if is_near_a_fault and is_repeated:
            continue
        may_be_asked_again = request["is_push"] or is_near_a_fault
        if not (may_be_asked_again and _overlaps(smf.troubles, request["began"], reported_at)):
            return True
    return False


def _may_have_taken(smf, change, moment):
    accepted = [each for each in smf.tries[change.key] if each["status"] == 204]
    meanwhile = [each for each in accepted if change.began < each["ended"] < moment]
    return any(request["is_push"] or change.is_held_after(request) for request in meanwhile)


def _changes(history):
    writes_by_key = defaultdict(list)
    for write in _events(history, "write"):
        writes_by_key[write["key"]].append(write)
    for key, writes in writes_by_key.items():
        unwritten_ids = {pfd_id for write in writes for pfd_id in write["ids"]}
        for write in writes:
            is_news = write["method"] == "DELETE" or not unwritten_ids.isdisjoint(write["ids"])
            is_certain = is_news and write["status"] in ACKNOWLEDGED
            yield Change(key, write["began"], write["ended"], is_certain, unwritten_ids)
            unwritten_ids = unwritten_ids - set(write["ids"])


def _smfs(history):
    names = {event["smf"] for event in _events(history, "subscribe")}
    return [SmfRecord(name, history) for name in sorted(names)]


def _leader_faults(history):
    return [fault for fault in _events(history, "fault") if fault["may_hit_leader"]]


def _events(history, kind):
    return sorted((event for event in history if event["kind"] == kind), key=_began)


def _is_slow(request):
    return request["ended"] - request["began"] > NOTIFY_TIMEOUT / 2


def _overlaps(events, began, ended):
    return any(event["began"] <= ended and began <= event["ended"] for event in events)


def _first_moment_clear_of(events, moment, slack):
    """That moment, or the first after it that is neither in one of the sorted events nor within `slack` after one."""
    for event in events:
        if event["began"] <= moment:
            moment = max(moment, event["ended"] + slack)
    return moment
