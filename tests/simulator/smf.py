"""A simulated SMF, with the network between it and the leader."""

import json
from dataclasses import dataclass, field

from pfdf.domain.headers.oci import Oci, Scope
from pfdf.errors import NoAnswer, Unreachable
from pfdf.outbound.messages import Answer

TIMEOUT = 5
RESEND_WAITS = (15, 60)
QUICK_SECONDS = 0.05  # The longest round trip of an SMF that is not slow.
HEAVY_SECONDS = 6  # for each heavy application, which is more than the time-out
STALE_SECONDS = 10  # A node that is cut off may give out a version that was replaced this recently.
SCOPE = Scope(frozenset({("nf-set", "set1")}))

STATUSES = [400, 401, 403, 404, 408, 409, 413, 415, 429, 500, 501, 502, 503, 504]
REFUSALS = [*STATUSES, "request lost", "reported", "disowned", "dropped as late"]
"""The ways in which an SMF may fail to take an application, without asking for a pause."""
FAULTS = [500, 404, 502, "request lost", "answer lost", "late", "late and repeated", "reported", "retry after"]
FAULTS += ["unreachable", "dropped as late", "disowned"]
FAULTS_OF_MOOD = {
    "well": [None],
    "flaky": FAULTS + [None] * len(FAULTS),
    "hung": ["request lost"],
    "down": ["unreachable"],
    "failing": [500],
    "erratic": STATUSES,
    "overloaded": [None, "shed"],
    "disowning": ["disowned"],
}


@dataclass
class Exchange:
    """One request, and how it ended for the leader."""

    ids: list[str]
    removed_ids: set[str]
    body: bytes
    is_push: bool
    timeout: float
    sent_at: float
    revision: int
    """The latest revision when it left."""
    has_waited_for_store: bool
    holds_back_retries: bool = False
    """Whether so many had failed before it that only first tries were allowed."""
    fault: str | int | None = None
    answer: Answer | Unreachable | None = None
    overloads: list[Oci] = field(default_factory=list)
    taken_ids: list[str] = field(default_factory=list)
    """The applications that its answer acknowledges."""

    @property
    def answer_reports_failures(self):
        return isinstance(self.answer, Answer) and self.answer.ok and len(self.taken_ids) < len(self.ids)


class Smf:
    """Holds PFDs, and applies notifications as TS 29.551 clause 4.2.4.2 says.

    It fails any request that has one of its `poison` applications, with one of its `refusals`. It takes long over its
    `heavy` applications, and `delay` seconds over each request. Its `mood` decides which other faults it has.
    """

    def __init__(self, world, name, features):
        self.world = world
        self.name = name
        self.features = features
        self.mood = "well"
        self.delay = 0
        self.poison = set()
        self.refusals = world.chance.choice([REFUSALS, ["request lost"], [world.chance.choice(REFUSALS)]])
        self.heavy = set()
        self.held = {}
        self.last_oci = None

    def receive(self, exchange, end):
        """Take a request that leaves the leader now. `end()` is called when it ends for the leader."""
        chance = self.world.chance
        fault = chance.choice(FAULTS_OF_MOOD[self.mood])
        if self.poison.intersection(exchange.ids) and fault not in ("unreachable", "shed"):
            fault = chance.choice(self.refusals)
        if fault == "reported" and exchange.is_push:
            fault = 500  # The answer to a push has no reports.
        heavy_count = len(self.heavy.intersection(exchange.ids) - exchange.removed_ids)
        seconds = self.delay + chance.uniform(0.001, QUICK_SECONDS) + HEAVY_SECONDS * heavy_count
        if fault in (None, "reported", "late and repeated") and seconds > exchange.timeout:
            fault = "answer lost"
        exchange.fault = fault
        self.world.counts[f"requests, {fault or 'no fault'}"] += 1

        if fault in (None, "reported", "late and repeated"):
            self.world.after(seconds, self._apply_and_answer, exchange, end)
        elif fault in ("request lost", "answer lost", "late"):
            exchange.answer = NoAnswer("no answer", timed_out=True)
            self.world.after(exchange.timeout, end)
        else:
            exchange.answer = self._error(fault)
            self._add_oci(exchange)
            self.world.after(0.01, end)

        if fault == "answer lost":
            self.world.after(min(seconds, exchange.timeout + 1), self.apply, exchange)
        elif fault in ("late", "late and repeated"):
            self._land_late(exchange)

    def _error(self, fault):
        if fault == "unreachable":
            return Unreachable("connection refused")
        status, cause = {
            "disowned": (404, "SUBSCRIPTION_NOT_FOUND"),
            "dropped as late": (504, "TIMED_OUT_REQUEST"),
            "retry after": (503, None),
            "shed": (429, None),
        }.get(fault, (fault, None))
        body = json.dumps({"cause": cause}).encode()
        return Answer(status, body, None, retry_after=20 if fault == "retry after" else 0)

    def _add_oci(self, exchange):
        """Add overload control information to an answer: sometimes the last again, and otherwise a newer one."""
        chance = self.world.chance
        if self.mood != "overloaded" or exchange.fault not in (None, "shed"):
            return
        if self.last_oci is None or chance.random() < 0.5:
            self.last_oci = Oci(self.world.now, chance.choice([2, 40]), chance.choice([0, 30, 90, 100, 100]), SCOPE)
        exchange.overloads = [self.last_oci]

    def _land_late(self, exchange):
        """As late as the product allows: just before the last resend could leave."""
        self.world.after(self.world.chance.uniform(0, sum(RESEND_WAITS) - 1), self.apply, exchange)
        if self.world.chance.random() < self.world.crashes_at_late_requests:
            self.world.after(0, self.world.change_the_leader)  # Then the next leader knows nothing of this request.
            self.world.after(0, self.world.write, exchange.ids)

    def _apply_and_answer(self, exchange, end):
        spoilt_ids = []
        if exchange.fault == "reported":
            spoilt_ids = sorted(self.poison.intersection(exchange.ids)) or [self.world.chance.choice(exchange.ids)]
        failed_ids = self.apply(exchange, spoilt_ids)
        reports = [{"applicationId": failed_ids, "pfdError": {"cause": "INSUFFICIENT_RESOURCES"}}]
        body = json.dumps(reports).encode() if failed_ids else b""
        exchange.answer = Answer(200, body, None, repeated=exchange.fault == "late and repeated")
        exchange.taken_ids = [each for each in exchange.ids if each not in failed_ids]
        self._add_oci(exchange)
        end()

    def apply(self, exchange, spoilt_ids=()):
        """Apply a request, but for the applications in `spoilt_ids`. Return the ids of those that failed."""
        failed_ids = []
        for entry in json.loads(exchange.body):
            application_id = entry["applicationId"]
            pfds = {pfd["pfdId"]: pfd for pfd in entry.get("pfds", ())}
            if application_id in spoilt_ids:
                self.held[application_id] = {"half": {"pfdId": "half", "urls": ["applied"]}}
                failed_ids.append(application_id)
            elif entry.get("removalFlag"):
                self.held.pop(application_id, None)
            elif exchange.is_push:
                self.fetch(application_id, may_be_stale=self.mood == "flaky")
            elif not entry.get("partialFlag"):
                self.held[application_id] = pfds
            elif application_id in self.held:
                merged = self.held[application_id] | pfds
                self.held[application_id] = {pfd_id: pfd for pfd_id, pfd in merged.items() if len(pfd) > 1}
            else:
                failed_ids.append(application_id)
        self.world.witnesses[self.name].applied(exchange, failed_ids)
        return failed_ids

    def fetch(self, application_id, may_be_stale=False):
        """Replace what it holds of an application with what Fetch returns."""
        pfds = self.world.fetch(application_id)
        replaced_at, previous_pfds = self.world.previous.get(application_id, (0, None))
        if may_be_stale and previous_pfds and self.world.now - replaced_at < STALE_SECONDS:
            pfds = previous_pfds
        if pfds:
            self.held[application_id] = pfds
        else:
            self.held.pop(application_id, None)
