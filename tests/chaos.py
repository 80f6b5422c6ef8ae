"""Writers and subscribers work against two nodes while workers, nodes and the store are killed: `make chaos`."""

import argparse
import os
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import requests

from tests.support.parties import Smf
from tests.support.server import AF, Client, Server, application, eventually, pfd, transaction
from tests.support.stores import Sentinels

FAULTS = ["worker", "node", "store", "failover", "worker", "node", "store, briefly", "worker"]


class Writer(threading.Thread):
    """Every write leaves a mark of its own, so none can hide the loss of another."""

    def __init__(self, name, urls, seed):
        super().__init__(name=name, daemon=True)
        self.clients, self.random = [Client(url, release=None) for url in urls], random.Random(seed)
        self.tried, self.live, self.removed, self.links = [], {}, set(), {}
        self.acknowledged, self.unexpected, self.done = 0, [], threading.Event()

    def run(self):
        for number in range(10**9):
            if self.done.wait(0.02):
                break
            key, roll = self.random.choice(list(self.live) or [None]), self.random.random()
            if key is None or roll < 0.3:
                self.tried.append(key := f"{self.name}-{number}")
                if answer := self.send("POST", f"{AF}/{self.name}/transactions", transaction(application(key))):
                    self.live[key] = {"p"}
                    self.links[key] = AF + answer.json()["pfdDatas"][key]["self"].partition(AF)[2]
            elif roll < 0.85:
                if self.send("PATCH", self.links[key], {"pfds": {str(number): pfd(str(number))}}):
                    self.live[key].add(str(number))
            else:
                del self.live[key]  # Unless this is acknowledged, it may be there or not.
                if self.send("DELETE", self.links[key]):
                    self.removed.add(key)
        for client in self.clients:
            client.session.close()

    def send(self, *request):
        with suppress(requests.RequestException):
            answer = self.random.choice(self.clients).request(*request, timeout=10)
            self.acknowledged += answer.ok
            if not answer.ok and answer.status_code != 503:
                self.unexpected.append((request, answer.text))
            return answer
        return None

    def missing(self, held):
        lost = sum(len(names - held.get(key, {}).keys()) for key, names in self.live.items())
        return lost + len(self.removed & held.keys())


def inflict(fault, chance, nodes, stores):
    node = chance.choice(nodes)
    if fault == "worker":
        os.kill(chance.choice(eventually(node.workers)), signal.SIGKILL)
    elif fault == "node":
        for pid in node.workers():
            os.kill(pid, signal.SIGKILL)
        node.stop(signal.SIGKILL)
        time.sleep(chance.uniform(0, 2))
        node.start()
    elif fault == "failover":
        stores.force_failover()
    else:
        victim = stores.primary()
        victim.kill()
        if fault == "store":
            eventually(lambda: stores.primary() is not victim, 90)
        victim.start()


def catalogue(node, keys):
    held = {}
    for at in range(0, len(keys), 500):
        held |= node.held(keys[at : at + 500])
    return held


def chaos(folder, faults, seed, say=lambda _: None):
    chance = random.Random(seed)
    with ExitStack() as stack:
        stores = stack.enter_context(Sentinels(folder / "stores"))
        settings = {"redis_url": stores.url, "wait_replicas": 1, "workers": 2}
        nodes = [stack.enter_context(Server(folder / name, **settings)) for name in ("one", "two")]
        smfs = [stack.enter_context(Smf()) for _ in range(4)]
        for smf, features in zip(smfs, ("0", "1", "3", "5F"), strict=True):
            chance.choice(nodes).subscribe(smf.uri, features=features)
        writers = [Writer(f"af{number}", [node.url for node in nodes], chance.random()) for number in range(3)]
        for writer in writers:
            writer.start()
            stack.callback(writer.done.set)

        def acknowledged():
            return sum(writer.acknowledged for writer in writers)

        plan = (FAULTS * faults)[:faults]
        chance.shuffle(plan)
        for number, fault in enumerate(plan, 1):
            inflict(fault, chance, nodes, stores)
            enough = acknowledged() + chance.randint(10, 150)  # Writes need the replica, so this waits for it too.
            eventually(lambda enough=enough: acknowledged() >= enough, 120)
            say(f"{number:3} {fault:15} {acknowledged()} writes acknowledged")
        for writer in writers:
            writer.done.set()
            writer.join()

        keys = [key for writer in writers for key in writer.tried]
        with suppress(AssertionError):
            eventually(lambda: time.sleep(0.5) or all(smf.held == catalogue(nodes[0], keys) for smf in smfs), 60)
        views = [catalogue(node, keys) for node in nodes]
        unfit = [smf.faults.pop() for smf in smfs for _ in list(smf.faults)]
        return {
            "faults": dict(Counter(plan)),
            "acknowledged writes": acknowledged(),
            "missing writes": max(sum(writer.missing(view) for writer in writers) for view in views),
            "differing subscribers": sum(any(smf.held != view for view in views) for smf in smfs),
            "notifications that an SMF could not apply": unfit,
            "answers other than success or 503": [each for writer in writers for each in writer.unexpected],
            "times a worker saw the store go back": sum(node.log.count("went back in time") for node in nodes),
        }


def failed(result):
    counts = result["missing writes"], result["differing subscribers"]
    return any(counts) or any(value for value in result.values() if isinstance(value, list))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=56)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        outcome = chaos(Path(scratch), options.faults, options.seed, lambda line: print(line, flush=True))
    print("\n".join(f"{name}: {value}" for name, value in outcome.items()))
    sys.exit(failed(outcome))
