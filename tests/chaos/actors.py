"""The AFs and SMFs of a chaos run. They record every request and answer."""

import json
import random
import threading
import time
from contextlib import suppress
from itertools import count
from urllib.parse import urlsplit

import requests

from tests.chaos.delivery import ALLOWED_DELAY
from tests.support.listener import DROP, HANG, Listener
from tests.support.parties import PullingSmf
from tests.support.server import AF, SMF, Client, application, pfd, transaction


def ids_of(pfds):
    """A PFD's content follows from its id, so any other content makes an id that nobody wrote."""
    return sorted(each["pfdId"] if each == pfd(each["pfdId"]) else json.dumps(each) for each in pfds)


class Balancer(Client):
    """Stays with a node for a while, unless that fails. `last` is the last request's event, for its sender."""

    def __init__(self, world, timeout):
        super().__init__("", release=None)
        self.world, self.timeout, self.chance, self.last = world, timeout, random.Random(world.chance.random()), None

    def request(self, method, target, body=None, **options):
        stays = self.last and self.last["status"] not in (None, 503) and self.chance.random() < 0.8
        node = self.world.nodes[name := self.last["node"] if stays else self.chance.choice(list(self.world.nodes))]
        self.last = event = {"node": name, "method": method, "target": target, "body": body, "status": None}
        event["began"] = time.monotonic()
        try:
            answer = super().request(method, node.url + target, body, timeout=self.timeout, **options)
            event |= {"status": answer.status_code, "answer": answer.text}
            return answer
        finally:
            event["ended"] = time.monotonic()

    def attempt(self, *request):
        with suppress(requests.RequestException):
            return self.request(*request)
        return None


class Af:
    """It waits for every answer. It leaves applications alone after a while, so that no later write hides a fault."""

    def __init__(self, world, name):
        self.world, self.name, self.client = world, name, Balancer(world, timeout=120)
        self.chance, self.numbers, self.links, self.acknowledged, self.doubtful = (
            self.client.chance,
            count(),
            {},
            {},
            None,
        )

    def step(self):
        roll, fresh = self.chance.random(), f"v{next(self.numbers)}"
        if self.doubtful and roll < 0.5:  # It takes back a write that failed.
            self.write("PUT", self.doubtful, self.acknowledged[self.doubtful])
        elif len(self.links) < 3:
            self.world.keys.append(key := f"{self.name}-{fresh}")
            self.write("POST", key, [fresh])
        elif roll < 0.7:
            self.write("PUT" if roll < 0.25 else "PATCH", self.chance.choice(list(self.links)), [fresh])
        else:
            key = self.chance.choice(list(self.links))
            if roll < 0.85:
                self.write("DELETE", key, [])
            self.doubtful = None
            del self.links[key]

    def write(self, method, key, ids):
        data = application(key, *map(pfd, ids), allowedDelay=ALLOWED_DELAY)
        reporting = {"supportedFeatures": "2", "notificationDestination": self.world.inbox.url}
        body = {"POST": transaction(data, **reporting), "DELETE": None}.get(method, data)
        answer = self.client.attempt(method, self.links.get(key, f"{AF}/{self.name}/transactions"), body)
        event = {"kind": "write", "key": key, "ids": ids, "state": [], **self.client.last}
        if answer and method != "DELETE":
            stored = answer.json()["pfdDatas"][key] if method == "POST" else answer.json()
            self.links[key] = urlsplit(stored["self"]).path
            event["state"] = self.acknowledged[key] = ids_of(stored["pfds"].values())
        self.doubtful = key if not answer and key in self.links else None
        self.world.acknowledged += bool(answer)
        self.world.history.append(event)


class Inbox(Listener):
    """Takes the reports to all AFs."""

    def __init__(self, world):
        super().__init__(self._record)
        self.world = world

    def _record(self, request):
        now = time.monotonic()
        keys = [key for report in request.body for key in report["externalAppIds"]]
        self.world.history.append({"kind": "report", "keys": keys, "began": now, "ended": now})
        return 204


class Reader:
    def __init__(self, world):
        self.world, self.client = world, Balancer(world, timeout=3)

    def step(self):
        recent = self.world.keys[-8:] or ["unknown"]
        keys = self.client.chance.sample(recent, min(len(recent), self.client.chance.choice([1, 4])))
        target = f"/{keys[0]}" if len(keys) == 1 else f"?application-ids={','.join(keys)}"
        answer, states = self.client.attempt("GET", f"{SMF}/applications{target}"), {}
        if answer is not None and answer.status_code in (200, 404):
            found = [] if not answer else [answer.json()] if len(keys) == 1 else answer.json()
            states = {key: [] for key in keys} | {each["applicationId"]: ids_of(each["pfds"]) for each in found}
        self.world.history.append({"kind": "read", "states": states, **self.client.last})


class ChaosSmf(PullingSmf):
    """`mood` is None, "slow", "late" or "choosy".

    A late one applies a request seconds after it let the sender down. A choosy one refuses a tenth of the applications.
    """

    def __init__(self, world, name, features):
        super().__init__(Balancer(world, timeout=3), features, release=None)
        self.world, self.name, self.mood, self.chance, self.late = world, name, None, self.pfdf.chance, []
        self.sure_of_one_subscription = True

    def subscribe(self):
        """It repeats the request until it gets its 201. Only a 503 is promised to leave no second subscription."""
        body = {"notifyUri": self.uri, "supportedFeatures": f"{self.features:X}", "immRep": True}
        client = Balancer(self.world, timeout=120)
        with client.session:
            while not (answer := client.attempt("POST", f"{SMF}/subscriptions", body)) and not self.world.done.wait(
                0.1
            ):
                self.sure_of_one_subscription &= answer is not None
                self.world.history.append({"kind": "subscribe", "smf": self.name, **client.last})
        self.world.history.append({"kind": "subscribe", "smf": self.name, **client.last})
        return bool(answer)

    def step(self):
        """For one that only polls."""
        keys = self.world.keys[-15:]
        with suppress(AssertionError, requests.RequestException):
            self.pull(keys or ["unknown"])

    def pull(self, keys):
        states = {}
        try:
            super().pull(keys)
            states = {key: ids_of(self.held.get(key, {}).values()) for key in keys}
        finally:
            self.world.history.append({"kind": "read", "states": {} if self.features else states, **self.pfdf.last})

    def _answer(self, request):
        self.received.clear()
        is_push = "/notifypush" in request.target
        if is_push:
            keys = [key for push in request.body for key in push["appIds"]]
        else:
            keys = [entry["applicationId"] for entry in request.body]
        event = {"kind": "request", "smf": self.name, "is_push": is_push, "began": time.monotonic()}
        status = self._answer_in_mood(request, keys)
        states = {key: ids_of(self.held.get(key, {}).values()) for key in keys}
        self.world.history.append({**event, "states": states, "status": status, "ended": time.monotonic()})
        return status

    def _answer_in_mood(self, request, keys):
        if self.mood == "choosy" and any(key.endswith("0") for key in keys):
            return 500
        if self.mood == "slow":
            time.sleep(min(2, 0.2 + 0.1 * len(request.body)))
        if self.mood == "late" and self.chance.random() < 0.6:
            self.late.append(threading.Timer(self.chance.uniform(1.5, 5), self._apply_late, [request]))
            self.late[-1].start()
            return self.chance.choice([HANG, DROP, 504])
        return self._apply(request)

    def _apply_late(self, request):
        with self._lock:
            self._apply(request)

    def _apply(self, request):
        now = time.monotonic()
        event = {"kind": "notification", "smf": self.name, "body": request.body, "began": now, "ended": now}
        try:
            self.take(request)
            answer = 204
        except (AssertionError, requests.RequestException):
            answer = 500
            if "/notifypush" not in request.target:  # Otherwise it is its own pull that failed.
                self.world.history.append({**event, "kind": "unfit"})
        self.world.history.append({**event, "status": answer})
        return answer
