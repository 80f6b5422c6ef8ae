"""One seeded run: the event queue, the catalogue with its AFs, the faults, and the checks."""

import heapq
import random
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import count

from pfdf.delivery.dispatcher import log_entry
from pfdf.domain.application import Application, Stamp
from pfdf.domain.features import SmfFeature
from pfdf.domain.progress import Progress
from pfdf.domain.reports import Deadline, SubscriberProgress, failure_reports
from pfdf.domain.subscription import Subscription
from pfdf.store import records
from pfdf.store.mirror import MirrorEntry
from tests.simulator.leader import GIVE_UP_AFTER, Leader, SavedState
from tests.simulator.smf import MOODS, Smf

APPLICATIONS = [f"app{number:02}" for number in range(14)]
SECONDS_OF_FAULTS = 300
SECONDS_TO_SETTLE = 1200  # This is time enough for the slowest retries and resends.
LONGEST_TAKEOVER = 3
GENEROUS_DELAY = 10  # A steady SMF takes any change within this, whatever else goes wrong.
MAX_EVENTS = 100_000  # in one run; far more than any needs


@dataclass
class Summary:
    counts: Counter = field(default_factory=Counter)
    violations: list = field(default_factory=list)
    last_seed: int = 0


def simulate(first_seed, events):
    """Run one seed after another until that many events are done, or a run finds a violation."""
    summary = Summary()
    for seed in count(first_seed):
        world = World(seed)
        world.run()
        summary.counts += world.counts
        summary.violations = [f"seed {seed}: {violation}" for violation in world.violations]
        summary.last_seed = seed
        if summary.violations or summary.counts["events"] >= events:
            break
    return summary


class World:
    def __init__(self, seed):
        self.chance = random.Random(seed)
        self.now = 1000.0
        self.counts = Counter()
        self.violations = []
        self._queue = []
        self._order = count()

        self.revision = 1
        self.records = {}
        self.pfds = {}  # The same, decoded.
        self.previous = {}  # For each application, when it last changed and what it was before.
        self.saved = SavedState()
        self.max_count = self.chance.choice([2, 5, 1000])
        self.max_bytes = self.chance.choice([300, 1_000_000])
        self.crashes_at_late_requests = self.chance.choice([0, 0.5])
        self.smfs = {}
        self.subscriptions = {}
        self.leader = None

    # The queue

    def at(self, time, action, *arguments):
        heapq.heappush(self._queue, (max(time, self.now), next(self._order), action, arguments))

    def after(self, seconds, action, *arguments):
        self.at(self.now + seconds, action, *arguments)

    def repeat(self, action, mean_seconds, for_seconds):
        """Queue an action at random times."""
        seconds = self.chance.expovariate(1 / mean_seconds)
        while seconds < for_seconds:
            self.after(seconds, action)
            seconds += self.chance.expovariate(1 / mean_seconds)

    def pass_time(self, seconds):
        until = self.now + seconds
        while self._queue and self._queue[0][0] <= until and self.counts["events"] < MAX_EVENTS:
            self.now, _, action, arguments = heapq.heappop(self._queue)
            self.counts["events"] += 1
            action(*arguments)
        self.now = until

    # The run

    def run(self):
        self._set_up()
        self._inflict_faults()
        self._settle_while_one_application_changes()
        self._stay_quiet_with_poison()
        self._come_to_rest()

    def _set_up(self):
        self.write(self.chance.sample(APPLICATIONS, 8))
        features = [SmfFeature(0), SmfFeature.PartialUpdate, SmfFeature.PartialUpdate | SmfFeature.NotificationPush]
        self.smfs["steady"] = Smf(self, "steady", SmfFeature.PartialUpdate, steady=True)
        self.smfs["steady"].poison = set(self.chance.sample(APPLICATIONS[1:], 2))
        for number in range(3):
            smf = self.smfs[f"smf{number}"] = Smf(self, f"smf{number}", self.chance.choice(features))
            smf.poison = set(self.chance.sample(APPLICATIONS[1:], self.chance.choice([0, 0, 1, 5])))
            smf.slow = set(self.chance.sample(APPLICATIONS[1:], self.chance.choice([0, 1, 2])))
        for smf in self.smfs.values():
            self.revision += 1
            covers_all = smf.steady or self.chance.random() < 0.7
            named = {} if covers_all else dict.fromkeys(self.chance.sample(APPLICATIONS, 7), self.revision)
            others = self.revision if covers_all else None
            self.subscriptions[smf.name] = Subscription(
                smf.name, f"http://{smf.name}", smf.features, named, others, revision=self.revision
            )
            self._fetch_all(smf)
        self._elect()

    def _inflict_faults(self):
        for action, mean_seconds in (
            (self._write_some, self.chance.choice([0.5, 3, 20])),
            (self._save, self.chance.choice([0.5, 5])),
            (self._change_a_mood, 10),
            (self._restart_an_smf, 150),
            (self.change_the_leader, self.chance.choice([30, 300])),
            (self._expire_tombstones, 20),
        ):
            self.repeat(action, mean_seconds, SECONDS_OF_FAULTS)
        self.pass_time(SECONDS_OF_FAULTS + LONGEST_TAKEOVER)
        for smf in self.smfs.values():
            smf.mood = "well"

    def _settle_while_one_application_changes(self):
        """Small changes that go on must not keep a slow application being resent."""
        self.repeat(lambda: self.write(APPLICATIONS[:1], removal_chance=0), 15, SECONDS_TO_SETTLE + 200)
        self.pass_time(SECONDS_TO_SETTLE)
        settled_at = self.now
        self.pass_time(200)
        for smf in self.smfs.values():
            for application_id in sorted(set(APPLICATIONS[1:]) - smf.poison):
                if smf.last_sent.get(application_id, 0) > settled_at:
                    self.violations.append(f"sending does not stop: {smf.name} is still sent {application_id}")

    def _stay_quiet_with_poison(self):
        self.pass_time(2 * GIVE_UP_AFTER)
        self._check_smfs_equal_fetch()

    def _come_to_rest(self):
        for smf in self.smfs.values():
            smf.poison = set()
        self.pass_time(SECONDS_TO_SETTLE)
        self._check_smfs_equal_fetch()
        if self._queue or any(state.pending.by_id for state in self.leader.states.values()):
            self.violations.append("sending does not stop, though all is quiet")

    # The catalogue

    def fetch(self, application_id):
        return self.pfds.get(application_id, {})

    def write(self, application_ids, removal_chance=0.2):
        """Change some applications in one revision, and set a deadline for that."""
        self.revision += 1
        written = [application_id for application_id in application_ids if self._put(application_id, removal_chance)]
        if self.leader and self.leader.is_running:
            self.leader.log.extend([log_entry(self.records[each]) for each in written], self.revision)
            self.leader.wake_all()
        delay = self.chance.choice([1, 3, GENEROUS_DELAY])
        self.after(delay, self._judge, Deadline("", "", delay, {each: each for each in written}, self.revision))

    def _put(self, application_id, removal_chance):
        record = self.records.get(application_id)
        old = record.application() if record else Application(application_id)
        pfds = {}
        if self.chance.random() >= removal_chance:
            pfds = {pfd_id: pfd for pfd_id, pfd in old.pfds.items() if self.chance.random() < 0.8}
            pfd_id = self.chance.choice("pqrs")
            pfds[pfd_id] = {"pfdId": pfd_id, "urls": [str(self.revision)]}
        new = old.provision(pfds, None, Stamp("af"))
        if new is old:
            return False
        self.previous[application_id] = self.now, dict(old.pfds)
        self.pfds[application_id] = pfds
        self.records[application_id] = MirrorEntry(application_id, b"%d %b" % (self.revision, records.encode(new)))
        return True

    # Faults, and other things that happen

    def _write_some(self):
        self.write(self.chance.sample(APPLICATIONS, self.chance.choice([1, 1, 2, 9])))

    def _save(self):
        if self.leader.is_running:
            self.leader.save()

    def _unsteady_smf(self):
        return self.chance.choice([smf for smf in self.smfs.values() if not smf.steady])

    def _change_a_mood(self):
        self._unsteady_smf().mood = self.chance.choice(MOODS)

    def _fetch_all(self, smf):
        for application_id in filter(self.subscriptions[smf.name].covers, APPLICATIONS):
            smf.fetch(application_id)

    def _restart_an_smf(self):
        """It loses all that it held. Then it either fetches everything, or asks for it with `immRep`."""
        smf = self._unsteady_smf()
        smf.held = {}
        self.counts["restarts of an SMF"] += 1
        if self.chance.random() < 0.5:
            self._fetch_all(smf)
            return
        self.revision += 1
        subscription = replace(self.subscriptions[smf.name], replay=self.revision, revision=self.revision)
        self.subscriptions[smf.name] = subscription
        self.leader.acknowledged.pop(smf.name, None)
        self.saved.acknowledged.pop(smf.name, None)
        if self.leader.is_running:
            self.leader.log.extend([], self.revision)
            self.leader.states[smf.name].subscription_changed(subscription, self.now)
            self.leader.step(smf.name)

    def change_the_leader(self):
        if not self.leader.is_running:
            return
        self.counts["changes of leader"] += 1
        if self.chance.random() < 0.6:
            self.leader.crash()
        else:
            self.leader.hand_over()
        if self.chance.random() < 0.2:  # An older node leads in between, and knows only the summaries.
            self.saved.details = {}
            self.saved.acknowledged = {}
        self.after(self.chance.uniform(0, LONGEST_TAKEOVER), self._elect)

    def _elect(self):
        self.leader = Leader(self)
        self.leader.wake_all()

    def _expire_tombstones(self):
        if not self.leader.is_running:
            return
        tombstones = [record for record in self.records.values() if not record.body]
        self.leader.expire(tombstones)
        self.leader.save()
        for tombstone in tombstones:
            del self.records[tombstone.id]

    # Checks

    def _judge(self, deadline):
        """Hold the reports for a deadline against what the leader had seen when it last saved."""
        self._save()
        for name, subscription in self.subscriptions.items():
            subscriber = SubscriberProgress(subscription, self.saved.progress(name) or Progress())
            reports = failure_reports(deadline, [subscriber], lambda _: (), lambda _: {})
            reported = {application_id for report in reports for application_id in report["externalAppIds"]}
            self.counts["applications reported"] += len(reported)
            for application_id in sorted(reported):
                self._check_report(self.smfs[name], application_id, deadline)
            for application_id in sorted(deadline.external_ids.keys() - reported):
                self._check_silence(self.smfs[name], application_id, deadline)

    def _check_report(self, smf, application_id, deadline):
        if self.saved.acknowledged.get(smf.name, {}).get(application_id, 0) >= deadline.revision:
            self.violations.append(f"a false report: {smf.name} had taken {application_id} at {deadline.revision}")
        had_time = deadline.delay >= GENEROUS_DELAY and not self.counts["changes of leader"]
        if smf.steady and had_time and application_id not in smf.poison:
            self.violations.append(f"a false report: another application has held {application_id} up")

    def _check_silence(self, smf, application_id, deadline):
        """A change that is still the latest, and that its SMF refuses, must be reported."""
        record = self.records.get(application_id)
        is_latest = record is not None and record.body and record.revision == deadline.revision
        start = self.subscriptions[smf.name].start(application_id)
        if is_latest and start and start < deadline.revision and application_id in smf.poison:
            self.violations.append(f"no report, though {smf.name} refuses {application_id}")

    def check_belief(self, name):
        """At any moment, what an idle leader does not have pending must be right. Later writes could hide a fault."""
        held, pending = self.smfs[name].held, self.leader.states[name].pending.by_id
        for application_id in filter(self.subscriptions[name].covers, APPLICATIONS):
            if application_id not in pending and held.get(application_id, {}) != self.fetch(application_id):
                self.violations.append(f"{name} differs from Fetch in {application_id}, and the leader does not know")

    def check_giving_up(self, name, step):
        """By the time that a subscriber can have failed for long enough, every SMF answers every request."""
        if not step.is_disowned:
            self.violations.append(f"{name} is given up as dead, though it answers")
        elif self.now < self.leader.disowned_since.get(name, self.now) + 5:
            self.violations.append(f"{name} is given up, though it has not disowned its subscription for five seconds")
        else:
            self.counts["subscriptions disowned"] += 1

    def _check_smfs_equal_fetch(self):
        for smf in self.smfs.values():
            for application_id in filter(self.subscriptions[smf.name].covers, APPLICATIONS):
                is_refused = application_id in smf.poison and self.fetch(application_id)
                if not is_refused and smf.held.get(application_id, {}) != self.fetch(application_id):
                    self.violations.append(f"{smf.name} differs from Fetch in {application_id}")
