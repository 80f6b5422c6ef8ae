"""One run: sets everything up, inflicts bursts of overlapping faults, and lets it all come to rest."""

import json
import random
import threading
import time
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial

import requests

from tests.chaos.actors import Af, ChaosSmf, Inbox, Reader, ids_of
from tests.chaos.delivery import ALLOWED_DELAY, NOTIFY_TIMEOUT, TAKEOVER, missing_reports
from tests.chaos.faults import FAULTS
from tests.support.links import Network
from tests.support.server import SERVE, Server, eventually
from tests.support.stores import Cluster, Sentinels

SETUPS = {"sentinel": Sentinels, "cluster": partial(Cluster, failover=True)}
# Shorter than the defaults. The waits before a resend must add up to more than any fault holds a request up.
SETTINGS = {
    "lease_time": 2,
    "notify_timeout": NOTIFY_TIMEOUT,
    "resend_times": "2,10",
    "notify_mode": "push",
    "wait_replicas": 1,
}
FEATURES = {"whole": 0, "deltas": 0x01, "all but push": 0x5F, "retrieves": 0x20, "pulls": 0x31}


class World(ExitStack):
    def __init__(self, seed):
        super().__init__()
        self.chance, self.network, self.done = random.Random(seed), Network(), threading.Event()
        self.history, self.keys, self.nodes, self.smfs, self.threads, self.acknowledged = [], [], {}, {}, [], 0
        self.deck = []

    def set_up(self, folder, setup):
        self.inbox = self.enter_context(Inbox(self))
        self.stores = self.enter_context(SETUPS[setup](folder / "stores", network=self.network))
        for name in ("node1", "node2"):
            url = f"{self.stores.url}&client_name={name}"
            self.nodes[name] = self.enter_context(
                Server(folder / name, SERVE, release=None, redis_url=url, workers=2, **SETTINGS)
            )
        eventually(self.stores.acquainted, 60)
        for name, features in FEATURES.items():
            self.add_smf(name, features)
        self.poller = ChaosSmf(self, "polls", 0)
        self.callback(self.stop_actors)
        for actor in (*(Af(self, f"af{number}") for number in range(4)), Reader(self), Reader(self), self.poller):
            self.callback(getattr(actor, "client", self.poller.pfdf).session.close)
            self.in_background(partial(self.repeat, actor.step))

    def add_smf(self, name, features):
        smf = self.enter_context(ChaosSmf(self, name, features))
        self.callback(smf.pfdf.session.close)
        if smf.subscribe():
            self.smfs[name] = smf

    def repeat(self, step):
        while not self.done.wait(0.08):
            step()

    def in_background(self, work):
        self.threads.append(threading.Thread(target=self.reporting, args=[work], daemon=True))
        self.threads[-1].start()

    def reporting(self, work):
        try:
            work()
        except Exception:
            self.history.append({"kind": "trouble", "what": traceback.format_exc()[-390:]})

    def stop_actors(self):
        self.done.set()
        for thread in self.threads:
            thread.join()

    def burst(self, size):
        """Inflicts up to that many at about the same time. Faults are dealt like cards, so each kind has its turn."""
        free = {"process": list(self.nodes), "link": list(self.nodes), "smf": list(FEATURES), "store": ["store"]}
        chosen = []
        for _ in range(size):
            if not any(free[FAULTS[name].target] for name in self.deck):
                self.deck = self.deck[:5] + self.chance.sample(list(FAULTS), len(FAULTS))
            self.deck.remove(name := next(name for name in self.deck if free[FAULTS[name].target]))
            targets = free[FAULTS[name].target]
            chosen.append((name, targets.pop(self.chance.randrange(len(targets))), random.Random(self.chance.random())))
        with ThreadPoolExecutor(size) as pool:
            list(pool.map(self.inflict, *zip(*chosen, strict=True)))
        return [name for name, *_ in chosen]

    def inflict(self, name, target, chance):
        time.sleep(chance.uniform(0, 2))
        fault, began = FAULTS[name], time.monotonic()
        fault.inflict(self, target, chance)
        cuts_off = {"store": list(self.nodes), "link": [target]}.get(fault.target, [])
        event = {"kind": "fault", "name": name, "target": target, "cuts_off": cuts_off, "delays": fault.delays}
        event["may_hit_leader"] = fault.target != "smf"
        self.history.append({**event, "began": began, "ended": time.monotonic()})

    def refuse_some_applications(self):
        """One SMF does so while nothing else is wrong. Only then can no fault excuse a report that does not come."""
        self.smfs["whole"].mood = "choosy"
        time.sleep(TAKEOVER + ALLOWED_DELAY)
        self.smfs["whole"].mood = None

    def come_to_rest(self):
        """Each SMF must be equal to the nodes once no request can be on its way any more."""
        self.stop_actors()
        for timer in (timer for smf in self.smfs.values() for timer in smf.late):
            timer.join()
        seen = {}

        def equal():
            with suppress(AssertionError, requests.RequestException):
                seen["nodes"] = {name: self.catalogue(node) for name, node in self.nodes.items()}
                for at in range(0, len(self.keys), 500):
                    self.poller.pull(self.keys[at : at + 500])
                seen["smfs"] = {smf.name: plain(dict(smf.held)) for smf in (*self.smfs.values(), self.poller)}
                return all(held == seen["nodes"]["node1"] for held in seen["smfs"].values())
            return False

        with suppress(AssertionError):
            eventually(lambda: time.sleep(1) or equal(), 60)
        with suppress(AssertionError):
            eventually(lambda: time.sleep(1) or not missing_reports(list(self.history)), 30)
        found = Counter(each["address"] for each in self.nodes["node1"].status()["subscribers"])
        counts = {smf.uri: found[smf.uri] for smf in self.smfs.values() if smf.sure_of_one_subscription}
        self.history.append({"kind": "rest", **seen, "subscriptions": counts})

    def catalogue(self, node):
        parts = (node.held(self.keys[at : at + 500]) for at in range(0, len(self.keys), 500))
        return plain({key: pfds for part in parts for key, pfds in part.items()})


def plain(held):
    return {key: ids_of(pfds.values()) for key, pfds in held.items()}


def chaos(folder, setup, faults, seed, say=lambda _: None):
    """Returns the history, which it also leaves in the folder."""
    world = World(seed)

    def run():
        with world:
            world.set_up(folder, setup)
            done = 0
            while done < faults:
                if world.chance.random() < 0.15 and len(world.threads) < 8:
                    world.in_background(partial(world.add_smf, f"joined at fault {done}", 0x01))
                names = world.burst(min(faults - done, world.chance.randint(3, 8)))
                enough, done = world.acknowledged + world.chance.randint(10, 120), done + len(names)
                eventually(lambda enough=enough: world.acknowledged >= enough, 120, lambda: "writes succeed again")
                say(f"{done:5} faults {world.acknowledged:7} writes  {', '.join(names)}")
            world.refuse_some_applications()
            world.come_to_rest()

    world.reporting(run)
    (folder / "history.jsonl").write_text("".join(json.dumps(event) + "\n" for event in world.history))
    return world.history
