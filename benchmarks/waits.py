"""How long a Fetch waits beside long work, and how a listing grows."""

import json
import random
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks.check import command, written
from benchmarks.rig import app_id, sample
from tests.support.server import AF, SMF, application, pfd, transaction

SIZE, FINDINGS = 10_000, "/pfdf-admin/v1/findings"


def run(rig):
    server = rig.server(SIZE)
    during_a_check(rig, server)
    during_the_largest_write(rig, server)
    server.stop()
    listing(rig)


def fetch_times(rig, server, go_on):
    """One at a time, a millisecond apart."""
    chance, times = random.Random(1), []
    while go_on():
        times.append(rig.latency("GET", f"{server.url}{SMF}/applications/{app_id(chance.randrange(SIZE))}"))
        time.sleep(0.001)
    return times


def percentile(times, which):
    return statistics.quantiles(times, n=100, method="inclusive")[which - 1]


def during_a_check(rig, server):
    def is_checked():
        found = rig.timed("GET", server.url + FINDINGS)[2]
        return found["checked"] == found["latest"]

    def wait_for_the_check():
        while not is_checked():
            time.sleep(0.2)

    def quiet():
        until = time.monotonic() + 2
        return percentile(fetch_times(rig, server, lambda: time.monotonic() < until), 90)

    def busy():
        rig.timed("PUT", server.links[app_id(0)], sample(0, time.time_ns()))
        with ThreadPoolExecutor() as pool:
            checking = pool.submit(wait_for_the_check)
            times = fetch_times(rig, server, lambda: not checking.done())
        checking.result()
        return percentile(times, 90)

    times = rig.medians({"Fetch's 90th percentile, quiet": quiet, "the same during a service-wide check": busy})
    for name, seconds in times.items():
        rig.show(name, seconds * 1000, "ms")
    rig.compare("during a check / quiet", times, *reversed(times), at_most=2)


def during_the_largest_write(rig, server):
    """16 MB, of the usual applications and of the smallest."""
    kinds = {
        "usual": lambda number: sample(SIZE + number),
        "smallest": lambda n: application(f"{n:05x}", pfd(urls=["u"])),
    }
    for name, make in kinds.items():
        text = partial(json.dumps, separators=(",", ":"))
        count = 15_990_000 // (
            len(text(transaction(make(0), make(1)))) - len(text(transaction(make(0)))) + 8 * (name == "usual")
        )
        (body := rig.path()).write_text(text(transaction(*map(make, range(count)))))
        post = [
            "h2load",
            "-n1",
            "-d",
            body,
            "-H",
            "content-type: application/json",
            f"{server.url}{AF}/{name}/transactions",
        ]
        began = time.monotonic()
        with subprocess.Popen(post, stdout=subprocess.PIPE, text=True) as writing:
            times = fetch_times(rig, server, lambda writing=writing: writing.poll() is None)
            assert " 1 2xx" in writing.stdout.read()
        rig.show(f"a POST of {count:,} applications, {body.stat().st_size / 1e6:.1f} MB", time.monotonic() - began, "s")
        rig.show("  Fetch's 99th percentile meanwhile", percentile(times, 99) * 1000, "ms")
        rig.show("  its worst wait", max(times) * 1000, "ms")


def listing(rig):
    measures = {}
    for size in (1000, 10_000):
        server = rig.server()
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(lambda number, server=server: rig.post(server, [number])[0], range(size)))
        files = written(rig, list(map(sample, range(size))))
        measures[f"listing {size:,} transactions"] = partial(rig.latency, "GET", f"{server.url}{AF}/af/transactions")
        measures[f"pfdf diff against {size:,}"] = partial(command, "diff", files, "--af", "af", url=server.url)
    times = rig.medians(measures, rounds=3)
    for name, seconds in times.items():
        rig.show(name, seconds, "s")
    few, diff_few, many, diff_many = measures
    rig.compare("listing, ten times the transactions", times, many, few, at_most=12)
    rig.compare("diff, ten times the transactions", times, diff_many, diff_few, at_most=12)
