"""What size does to writes, memory, start time and Fetch."""

import statistics
import time
from itertools import count

from benchmarks.rig import app_id, sample
from tests.support.server import eventually, megabytes


def run(rig):
    small, medium, large = (rig.server(size) for size in (1000, 10_000, 100_000))
    writes(rig, small, large)
    growth(rig, medium, large)


def writes(rig, small, large):
    fresh = count(200_000)

    def change(server, number, link):
        return statistics.median(rig.latency("PUT", link, sample(number, next(fresh))) for _ in range(100))

    def post(size):
        began, ended, created = rig.post(small, [next(fresh) for _ in range(size)])
        rig.timed("DELETE", created["self"])
        small.fetch(app_id(0))  # Lets the worker catch up, outside the next measurement.
        return ended - began

    measures = {}
    for server, catalogue in ((small, "1,000"), (large, "100,000")):
        (alone,) = rig.post(server, [number := next(fresh)])[2]["pfdDatas"].values()
        for size, target in (("1", (number, alone["self"])), ("1,000", (0, server.links[app_id(0)]))):
            name = f"changing one application: transaction of {size}, catalogue of {catalogue}"
            measures[name] = lambda server=server, target=target: change(server, *target)
    changes = rig.medians(measures)
    posts = rig.medians(
        {
            "100 POSTs of one application": lambda: sum(post(1) for _ in range(100)),
            "one POST of 1,000": lambda: post(1000),
        }
    )
    for name, seconds in (changes | posts).items():
        rig.show(name, seconds * 1000, "ms")
    rig.judge("the dearest change / the cheapest", max(changes.values()) / min(changes.values()), at_most=1.5)
    rig.compare("one POST of 1,000 / 100 single POSTs", posts, *reversed(posts), at_most=1)


def start_time(server):
    server.stop()
    began = time.monotonic()
    server.start()
    eventually(lambda: server.get("/readyz").ok)
    return time.monotonic() - began


def growth(rig, medium, large):
    servers = {"10,000": medium, "100,000": large}
    peak = megabytes(medium.workers()[0], "VmHWM")
    starts = rig.medians({name: lambda server=server: start_time(server) for name, server in servers.items()})
    urls = {name: rig.fetches(server.url, len(server.links)) for name, server in servers.items()}
    rates = rig.medians({name: lambda file=file: rig.rate(file) for name, file in urls.items()})
    memory = {name: megabytes(server.workers()[0]) for name, server in servers.items()}
    for name, server in servers.items():
        rig.show(f"{name} applications: start until ready", starts[name], "s")
        rig.show(f"{name} applications: a worker's resident memory", memory[name], "MB")
        rig.show(f"{name} applications: the store's resident memory", megabytes(server.store()), "MB")
        rig.show(f"{name} applications: Fetch of one", rates[name], "requests/s")
    rig.judge("a worker's peak MB at 10,000, bulk loading included", max(peak, memory["10,000"]), at_most=250)
    rig.judge("memory, 100,000 / 10,000", memory["100,000"] / memory["10,000"], at_most=10)
    rig.judge("start time, 100,000 / 10,000", starts["100,000"] / starts["10,000"], at_most=10)
    rig.compare("Fetch, 100,000 / 10,000", rates, "100,000", "10,000", at_least=0.8)
