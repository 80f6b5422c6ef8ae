"""One seeded run: the event queue, the catalogue with its AFs, and the faults."""

import heapq
import random
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import count, product

from pfdf.domain.application import Application, Stamp
from pfdf.domain.features import SmfFeature
from pfdf.domain.reports import Deadline
from pfdf.domain.subscription import Subscription
from pfdf.store import records
from pfdf.store.mirror import Mirror
from tests.simulator.leader import LEASE_SECONDS, Leader
from tests.simulator.smf import FAULTS_OF_MOOD, Smf
from tests.simulator.store import Store
from tests.simulator.witness import Witness

SECONDS_OF_FAULTS = 300
SECONDS_TO_SETTLE = 1200  # This is time enough for the slowest retries and resends.
LONGEST_TAKEOVER = 3
MAX_EVENTS = 200_000  # in one run; far more than any needs


@dataclass
class Summary:
    counts: Counter = field(default_factory=Counter)
    violations: list = field(default_factory=list)
    last_seed: int = 0


def simulate(first_seed, events, looking_for=""):
    """Run one seed after another until that many events are done, or a run finds a violation with those words."""
    summary = Summary()
    for seed in count(first_seed):
        world = World(seed)
        world.run()
        summary.counts += world.counts
        summary.violations = [f"seed {seed}: {each}" for each in world.violations if looking_for in each]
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

        self.is_large = self.chance.random() < 0.1  # Then one SMF refuses most of a larger catalogue.
        self.applications = [f"app{number:02}" for number in range(150 if self.is_large else 14)]
        self.revision = 1
        self.mirror = Mirror()
        self.pfds = {}  # The applications, decoded.
        self.previous = {}  # For each application, when it last changed and what it was before.
        self.forgotten_up_to = {}  # For each application, the last removal that has expired.
        self.store = Store(self)
        self.max_count = 1000 if self.is_large else self.chance.choice([2, 5, 1000])
        self.max_bytes = 1_000_000 if self.is_large else self.chance.choice([300, 1_000_000])
        self.give_up_after = self.chance.choice([2, 400])
        self.has_stable_leader = self.chance.random() < 0.4
        self.crashes_at_late_requests = 0 if self.has_stable_leader else self.chance.choice([0, 0.5])
        self.disturbed_until = 0
        self.smfs = {}
        self.witnesses = {}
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
        self._come_to_rest()

    def _set_up(self):
        chance = self.chance
        self.write(chance.sample(self.applications, 8))
        features = [SmfFeature(0), SmfFeature.PartialUpdate, SmfFeature.PartialUpdate | SmfFeature.NotificationPush]
        self.smfs = {name: Smf(self, name, chance.choice(features)) for name in ("steady", "slow", "smf0", "smf1")}
        self.smfs["steady"].poison = set(chance.sample(self.applications[1:14], chance.choice([1, 2, 3])))
        self.smfs["slow"].delay = chance.choice([0.5, 2, 7])
        for smf in self._moody_smfs():
            smf.poison = set(chance.sample(self.applications[1:], chance.choice([0, 0, 1, 5])))
            smf.heavy = set(chance.sample(self.applications[1:], chance.choice([0, 1, 2])))
        if self.is_large:
            del self.smfs["slow"]
            self.smfs["smf0"].poison = set(self.applications[14:])
            self.smfs["smf0"].refusals = ["reported"]
            self.smfs["smf0"].features = SmfFeature.PartialUpdate
        for smf in self.smfs.values():
            self._subscribe(smf)
        self._elect()
        if self.is_large:
            self.write(self.applications[14:], removal_chance=0)

    def _subscribe(self, smf):
        self.revision += 1
        covers_all = smf.name != "smf1" or self.chance.random() < 0.5
        named = {} if covers_all else dict.fromkeys(self.chance.sample(self.applications, 7), self.revision)
        others = self.revision if covers_all else None
        self.subscriptions[smf.name] = Subscription(
            smf.name, f"http://{smf.name}", smf.features, named, others, revision=self.revision
        )
        self.witnesses[smf.name] = Witness(self, smf)
        self._fetch_all(smf)

    def _inflict_faults(self):
        self.repeat(self._write_some, self.chance.choice([0.5, 0.5, 3, 20]), SECONDS_OF_FAULTS)
        self.repeat(self._change_a_mood, self.chance.choice([5, 40]), SECONDS_OF_FAULTS)
        self.repeat(self._restart_an_smf, 300, SECONDS_OF_FAULTS)
        self.repeat(self._expire_tombstones, 20, SECONDS_OF_FAULTS)
        if not self.has_stable_leader:
            self.repeat(self.change_the_leader, self.chance.choice([30, 300]), SECONDS_OF_FAULTS)
            self.repeat(self._lose_the_store, self.chance.choice([30, 300]), SECONDS_OF_FAULTS)
        self.pass_time(SECONDS_OF_FAULTS + 30)
        for smf in self.smfs.values():
            smf.mood = "well"

    def _settle_while_one_application_changes(self):
        """Small changes that go on must not keep a slow application being resent."""
        self.repeat(lambda: self.write(self.applications[:1], removal_chance=0), 15, SECONDS_TO_SETTLE + 200)
        self.pass_time(SECONDS_TO_SETTLE)
        settled_at = self.now
        self.pass_time(200)
        for smf in self.smfs.values():
            witness = self.witnesses[smf.name]
            for application_id in sorted(set(self.applications[1:]) - smf.poison):
                if witness.last_sent.get(application_id, 0) > settled_at:
                    witness.fail("polite", f"is still sent {application_id}: sending does not stop")

    def _come_to_rest(self):
        self.pass_time(200)
        self._check_smfs_equal_fetch()
        for smf in self.smfs.values():
            smf.poison = set()
        self.disturbed_until = self.now + 2 * SECONDS_TO_SETTLE
        self.pass_time(2 * SECONDS_TO_SETTLE)
        self._check_smfs_equal_fetch()
        for name, subscription in self.subscriptions.items():
            if self._queue or any(self.store.owes(subscription, each) for each in self.applications):
                self.witnesses[name].fail("polite", "is still owed something: sending does not stop")

    def _check_smfs_equal_fetch(self):
        for smf in self.smfs.values():
            for application_id in filter(self.subscriptions[smf.name].covers, self.applications):
                if application_id not in smf.poison and smf.held.get(application_id, {}) != self.fetch(application_id):
                    self.witnesses[smf.name].fail("complete", f"differs from Fetch in {application_id} in the end")

    def is_undisturbed_since(self, moment):
        """Whether one leader has delivered since then, and no SMF's poison has changed."""
        return self.disturbed_until < moment and self.leader.is_running

    # The catalogue

    def fetch(self, application_id):
        return self.pfds.get(application_id, {})

    def listed_changes(self, application_id):
        """The changes that an application's record still lists."""
        record = self.mirror.applications.get(application_id)
        return record.revisions if record else ()

    def write(self, application_ids, removal_chance=0.2):
        """Change some applications in one revision, and set a deadline for that."""
        if self.store.is_away:
            return
        self.revision += 1
        written = [application_id for application_id in application_ids if self._put(application_id, removal_chance)]
        for witness in self.witnesses.values():
            for application_id in written:
                witness.written(application_id, self.revision)
        if self.leader:
            self.leader.log_changed(written)
            delay = self.chance.choice([1, 3, 10])
            deadline = Deadline("", "", delay, {each: each for each in written}, self.revision)
            self.after(delay, self._judge, deadline, self.now + delay)

    def _put(self, application_id, removal_chance):
        record = self.mirror.applications.get(application_id)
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
        self.mirror.apply([(records.name_of(new), b"%d %b" % (self.revision, records.encode(new)))])
        return True

    def _judge(self, deadline, due_at):
        """Do what the leader of reports does when a deadline is due, for each SMF as if it were the only one."""
        if not self.store.may_judge(due_at):
            self.leader.save_soon()
            self.after(0.25, self._judge, deadline, due_at)
            return
        for name, subscription in self.subscriptions.items():
            reported_ids = self.store.reported_ids(subscription, deadline)
            self.counts["applications reported"] += len(reported_ids)
            self.witnesses[name].check_reports(deadline, due_at, reported_ids)

    # Faults, and other things that happen

    def _write_some(self):
        self.write(self.chance.sample(self.applications[:14], self.chance.choice([1, 1, 2, 9])))

    def _moody_smfs(self):
        return [self.smfs["smf0"], self.smfs["smf1"]]

    def _change_a_mood(self):
        self.chance.choice(self._moody_smfs()).mood = self.chance.choice([*FAULTS_OF_MOOD, "well", "flaky"])

    def _fetch_all(self, smf):
        for application_id in filter(self.subscriptions[smf.name].covers, self.applications):
            smf.fetch(application_id)

    def _restart_an_smf(self):
        """It loses all that it held. Then it either fetches everything, or asks for it with `immRep`."""
        if self.store.is_away:
            return
        smf = self.chance.choice(self._moody_smfs())
        smf.held = {}
        self.counts["restarts of an SMF"] += 1
        if self.chance.random() < 0.5:
            self._fetch_all(smf)
            return
        self.revision += 1
        subscription = replace(self.subscriptions[smf.name], replay=self.revision, revision=self.revision)
        self.subscriptions[smf.name] = subscription
        self.witnesses[smf.name].resubscribed()
        self.leader.subscription_changed(subscription)

    def change_the_leader(self):
        if not self.leader.is_running:
            return
        self.counts["changes of leader"] += 1
        self.leader.stop(is_orderly=self.chance.random() < 0.4 and not self.store.is_away)
        if self.chance.random() < 0.2:
            self.store.be_led_by_an_older_node()
        self.after(self.chance.uniform(0, LONGEST_TAKEOVER), self._elect)

    def _elect(self):
        if self.store.is_away:
            self.after(1, self._elect)
            return
        self.disturbed_until = self.now
        for witness in self.witnesses.values():
            witness.begin_term()
        self.leader = Leader(self)
        self.leader.step_all()

    def _lose_the_store(self):
        """The leader goes on sending, but cannot save. If that outlasts its lease, what it has learnt is lost."""
        if self.store.is_away:
            return
        self.counts["outages of the store"] += 1
        seconds = self.chance.choice([2, 20])
        self.store.is_away = True
        self.after(seconds, self.store.come_back)
        if seconds > LEASE_SECONDS:
            self.after(LEASE_SECONDS, self.change_the_leader)

    def _expire_tombstones(self):
        if self.leader.is_running and not self.store.is_away:
            tombstones = [record for record in self.mirror.applications.values() if not record.body]
            self.forgotten_up_to |= {tombstone.id: tombstone.revision for tombstone in tombstones}
            for witness, tombstone in product(self.witnesses.values(), tombstones):
                witness.expired(tombstone.id)
            self.leader.expire(tombstones)
            self.mirror.drop_tombstones_before(self.revision + 1)
