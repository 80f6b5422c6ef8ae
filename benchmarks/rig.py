"""What all suites share: the server and its store on one core, the load on another, medians of interleaved rounds."""

import json
import os
import random
import re
import socket
import statistics
import subprocess
import time
from contextlib import ExitStack, suppress
from datetime import timedelta
from itertools import count
from pathlib import Path

from pyreqwest.client import SyncClientBuilder

from tests.support.server import AF, SERVE, SMF, Server, application, eventually, pfd, transaction

ROOT = Path(__file__).resolve().parent.parent
SERVER_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
ON_SERVER_CORE = ["taskset", "-c", str(SERVER_CORE)]
LOAD_SECONDS = 2


def app_id(number):
    return f"app-{number:06}"


def sample(number, version=0):
    """Ten PFDs, which make a Fetch answer of about 1.1 kB."""
    pfds = []
    for index in range(10):
        host = f"s{index}.v{version}.{app_id(number)}.example.com"
        network = f"10.{number >> 8 & 255}.{number & 255}.{index * 16}/28"
        flows = [f"permit out 6 from {network} {port} to assigned" for port in (443, 8000 + number // 65536)]
        filters = [
            {"domainNames": [host, f"cdn.{host}"]},
            {"urls": [f"^https://{host}/video/.*$"]},
            {"flowDescriptions": flows},
        ]
        pfds.append(pfd(f"pfd-{index}", **filters[index % 3]))
    return application(app_id(number), *pfds)


class Rate(float):
    """Requests a second. It also knows of how many requests it was measured."""

    def __new__(cls, request_count, seconds):
        rate = super().__new__(cls, request_count / seconds)
        rate.request_count = request_count
        return rate


class Medians(dict):
    def __init__(self, rounds):
        super().__init__({name: statistics.median(each[name] for each in rounds) for name in rounds[0]})
        self.rounds = rounds


class Rig(ExitStack):
    def __init__(self, folder, rounds):
        super().__init__()
        self.folder, self.rounds, self.misses = folder, rounds, 0
        self._names = count()
        self._http = self.enter_context(
            SyncClientBuilder().no_proxy().http2_prior_knowledge().timeout(timedelta(seconds=30)).build()
        )

    def path(self):
        return self.folder / str(next(self._names))

    def server(self, applications=0, serve=SERVE, **settings):
        server = self.enter_context(Server(self.path(), [*ON_SERVER_CORE, *serve], release=None, **settings))
        server.links = {}
        for first in range(0, applications, 1000):
            created = server.provision(*map(sample, range(first, min(first + 1000, applications))))
            server.links |= {key: data["self"] for key, data in created["pfdDatas"].items()}
        return server

    def process(self, port, *command):
        process = subprocess.Popen(list(map(str, command)), cwd=ROOT, stdout=subprocess.DEVNULL)
        self.callback(process.wait)
        self.callback(process.terminate)

        def listening():
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return True
            return False

        eventually(listening)
        return f"http://127.0.0.1:{port}"

    def timed(self, method, url, body=None):
        """When the request left, when its answer had come, and that answer."""
        request = self._http.request(method, url)
        if body is not None:
            request = request.header("content-type", "application/json").body_bytes(json.dumps(body).encode())
        request = request.build()
        began = time.monotonic()
        answer = request.send()
        content, ended = answer.bytes(), time.monotonic()
        assert answer.status < 300, bytes(content)
        return began, ended, json.loads(bytes(content) or "null")

    def latency(self, *request):
        began, ended, _ = self.timed(*request)
        return ended - began

    def post(self, server, numbers):
        return self.timed("POST", f"{server.url}{AF}/af/transactions", transaction(*map(sample, numbers)))

    def fetches(self, url, catalogue, each=1, query=""):
        """A file of URLs that read the catalogue at random."""
        chance, file = random.Random(1), self.path()
        if each == 1:
            targets = (f"/{app_id(chance.randrange(catalogue))}?{query}" for _ in range(max(catalogue, 50_000)))
        else:
            lists = (",".join(map(app_id, chance.sample(range(catalogue), each))) for _ in range(2000))
            targets = (f"?application-ids={ids}&{query}" for ids in lists)
        file.write_text("".join(f"{url}{SMF}/applications{target.rstrip('?&')}\n" for target in targets))
        return file

    def rate(self, urls, *options):
        """Requests a second over h2c with 64 in flight. Every one must succeed."""
        command = ["h2load", "-c1", "-m64", f"-D{LOAD_SECONDS}s", "-i", str(urls), *options]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        assert re.search(r" 0 failed, 0 errored.*\n.* 0 3xx, 0 4xx, 0 5xx", output), output
        return Rate(int(re.search(r"(\d+) succeeded", output)[1]), LOAD_SECONDS)

    def medians(self, measures, rounds=None, backwards_too=False):
        """Take each measure once in each round. `backwards_too` reverses every other round, so no place is better."""
        results = []
        for number in range(rounds or self.rounds):
            order = reversed(measures) if backwards_too and number % 2 else measures
            results.append({name: measures[name]() for name in order})
        return Medians(results)

    def show(self, name, value, unit):
        print(f"  {name:<66}{value:>12,.{0 if value >= 100 else 2}f} {unit}", flush=True)

    def compare(self, name, medians, measure, base, factor=1, **target):
        """Judges the median of the ratios within each round, since a shared machine's speed drifts between rounds."""
        ratios = [factor * each[measure] / each[base] for each in medians.rounds]
        self.judge(name, statistics.median(ratios), **target, spread=f"; rounds {min(ratios):.3g} to {max(ratios):.3g}")

    def judge(self, name, value, at_least=None, at_most=None, spread=""):
        met = value >= at_least if at_most is None else value <= at_most
        self.misses += not met
        target = f"at least {at_least}" if at_most is None else f"at most {at_most}"
        print(f"  {name:<66}{value:>12,.3g} ({target}) {'met' if met else 'MISSED'}{spread}", flush=True)
