"""What the tests of delivery share."""

import math
from dataclasses import replace

from pfdf.domain.delivery.change_log import ChangeLog, LogEntry
from pfdf.domain.delivery.pending import Pending
from pfdf.domain.delivery.steps import Outcome, Result, Send, Wait
from pfdf.domain.delivery.subscriber import DeliveryLimits, SubscriberState
from pfdf.domain.features import SmfFeature
from pfdf.domain.headers.oci import Oci, Scope
from pfdf.domain.progress import Cursor, Progress, place_of
from pfdf.domain.subscription import Subscription

ACCEPTED = Outcome(Result.ACCEPTED)
REFUSED = Outcome(Result.REFUSED, "it answered 500", "SYSTEM_FAILURE")
TIMED_OUT = Outcome(Result.NO_ANSWER, "no answer", timed_out=True)
PUSHED = Outcome(Result.ACCEPTED, was_push=True)
UNREACHABLE = Outcome(Result.UNREACHABLE, "connection refused")
UNAVAILABLE = Outcome(Result.UNAVAILABLE, "it answered 503")
DISOWNED = Outcome(Result.UNAVAILABLE, "it answered 404", "SUBSCRIPTION_NOT_FOUND", is_disowned=True)
SHED = Outcome(Result.UNAVAILABLE, "it answered 429", is_shed=True)
IDLE = Wait(math.inf)
EVERYTHING = Subscription("id", "http://smf", SmfFeature.PartialUpdate, others=1, revision=1)

# Ids in the order in which a pass comes to them.
A, B, C, D = sorted(["video", "voice", "chat", "game"], key=place_of)


def ids_of(request):
    return [entry.application_id for entry in request.entries]


class Driver:
    """One subscriber to everything, with a log and a clock."""

    def __init__(self, max_count=1000, give_up_after=10**6):
        self.now = 100.0
        self.log = ChangeLog()
        self.log.extend([], 1)
        self.subscription = EVERYTHING
        self.limits = DeliveryLimits(max_count, 5, [15, 300], give_up_after)
        self.state = self.new_state()

    def new_state(self, saved=None, **options):
        saved = saved or Progress()
        return SubscriberState(
            self.subscription, self.log, self.limits, lambda _, high: high, self.now, saved=saved, **options
        )

    def write(self, *application_ids, size=10):
        revision = self.log.head + 1
        entries = [
            LogEntry(revision, each, place_of(each), size, (*self.log.entry(each).revisions, revision))
            for each in application_ids
        ]
        self.log.extend(entries, revision)

    def next_step(self, max_bytes=10**6):
        """The next step that is no wait for a time. The clock moves on to it."""
        while isinstance(step := self.state.next_step(self.now, max_bytes), Wait) and step != IDLE:
            assert step.until > self.now
            self.now = step.until
        return step

    def send(self, outcome, **options):
        """The ids of the next request, which then ends with that outcome."""
        request = self.next_step(**options)
        assert isinstance(request, Send)
        self.end(request, outcome)
        return ids_of(request)

    def end(self, request, outcome):
        self.state.request_ended(request, outcome, self.now)

    def put(self, **changes):
        """Change the subscription, in a revision of its own."""
        self.log.extend([], self.log.head + 1)
        self.subscription = replace(self.subscription, revision=self.log.head, **changes)
        self.state.subscription_changed(self.subscription, self.now)

    def drain(self):
        """Take every request until there is none. Return the time and the ids of each."""
        sent = []
        while (request := self.next_step()) != IDLE:
            sent.append((round(self.now, 3), *ids_of(request)))
            self.end(request, ACCEPTED)
            assert len(sent) < 200
        return sent


def with_oci(outcome, metric, timestamp=1, validity=60, nf_set="set1"):
    return replace(outcome, overloads=[Oci(timestamp, validity, metric, Scope(frozenset({("nf-set", nf_set)})))])


def request_for(count=1, size=10, *, failures=0, started_at=100.0, is_check=False):
    """A request for so many applications, each of which has failed so often."""
    entries = [LogEntry(2, str(number), number + 1, size) for number in range(count)]
    pending = {entry.application_id: Pending(failures=failures) for entry in entries if failures}
    return Send(EVERYTHING, entries, count * size, pending, 2, Cursor(), 0, 1, started_at, is_check=is_check)
