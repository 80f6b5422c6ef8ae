"""A whole catalogue to a fleet of subscribers."""

import json
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from benchmarks.rig import ON_SERVER_CORE, ROOT, app_id
from tests.support.server import SMF, application, eventually, free_port, megabytes, pfd, transaction
from tests.support.sink import running_sink

APPLICATIONS = [application(app_id(number), *(pfd(f"pfd-{index}") for index in range(11))) for number in range(3000)]
# Each application as a notification carries it. The bare loop posts these bytes too.
ENTRIES = [
    json.dumps({"applicationId": each["externalAppId"], "pfds": list(each["pfds"].values())}, separators=(",", ":"))
    for each in APPLICATIONS
]
CATALOGUE_BYTES = sum(len(entry) + 1 for entry in ENTRIES)
DOWN_SECONDS = 20  # for which subscribers that are down are retried before memory is read


class Load(NamedTuple):
    """What was measured while one catalogue went to one fleet."""

    seconds: float
    """From the write's acknowledgement until the last subscriber had everything."""
    write_seconds: float
    growth: float
    """The worker's peak memory less its memory before the write, in megabytes."""
    fetch_99th: float
    lost_leases: int


def run(rig):
    sink = rig.enter_context(running_sink())
    print(f"  The catalogue has {len(APPLICATIONS):,} applications and {CATALOGUE_BYTES / 1e6:.1f} MB.")

    loads, ratios = [], []
    for _ in range(rig.rounds):
        loads.append(load(rig, sink, 200))
        ratios.append(loads[-1].seconds / bare_loop(rig, sink, 200))
    typical = Load(*map(statistics.median, zip(*loads, strict=True)))
    rig.show("the write", typical.write_seconds, "s")
    rig.show("200 subscribers: from its acknowledgement until all have all", typical.seconds, "s")
    spread = f"; rounds {min(ratios):.3g} to {max(ratios):.3g}"
    rig.judge("  that / a bare loop with the same bytes", statistics.median(ratios), at_most=2, spread=spread)
    rig.judge("  the worker's growth, in MB", typical.growth, at_most=150)
    rig.judge("  Fetch's 99th percentile, in ms", typical.fetch_99th * 1000, at_most=100)
    rig.judge("  leases lost, in all rounds", sum(each.lost_leases for each in loads), at_most=0)

    large = load(rig, sink, 2000)
    rig.show("2,000 subscribers: until all have all", large.seconds, "s")
    rig.judge("  that / the time for 200", large.seconds / typical.seconds, at_most=15)
    rig.show("  Fetch's 99th percentile", large.fetch_99th * 1000, "ms")
    rig.judge("  the worker's growth, in MB", large.growth, at_most=300)
    rig.judge("  leases lost", large.lost_leases, at_most=0)
    rig.judge("1,000 subscribers that are down: the worker's growth, in MB", growth_while_down(rig), at_most=300)


def subscribed_server(rig, root, subscribers):
    """A new server with one application to fetch, and with that many subscribers under one root."""
    server = rig.server()
    server.add(app_id="fetched")
    for number in range(subscribers):
        server.subscribe(f"{root}/{number}")
    time.sleep(0.5)
    return server


def write_catalogue(rig, server):
    """With h2load, so that the write takes no time from the thread that measures Fetch."""
    body = rig.path()
    body.write_text(json.dumps(transaction(*APPLICATIONS)))
    url = f"{server.url}/3gpp-pfd-management/v1/fleet/transactions"
    command = ["h2load", "-n1", "-d", body, "-H", "content-type: application/json", url]
    assert " 1 2xx" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def load(rig, sink, subscribers):
    server = subscribed_server(rig, sink.url, subscribers)
    (worker,) = server.workers()
    memory_before = megabytes(worker)
    bytes_at_the_end = sink.totals()["bytes"] + subscribers * CATALOGUE_BYTES

    def write_and_wait():
        began = time.monotonic()
        write_catalogue(rig, server)
        acknowledged = time.monotonic()
        eventually(lambda: sink.totals()["bytes"] >= bytes_at_the_end, 300)
        return acknowledged - began, time.monotonic() - acknowledged

    fetch_times = []
    with ThreadPoolExecutor() as pool:
        loading = pool.submit(write_and_wait)
        while not loading.done():
            fetch_times.append(rig.latency("GET", f"{server.url}{SMF}/applications/fetched"))
            time.sleep(0.001)
    write_seconds, seconds = loading.result()
    eventually(lambda: not any(subscriber["behind"] for subscriber in server.status()["subscribers"]))
    growth = megabytes(worker, "VmHWM") - memory_before
    fetch_99th = statistics.quantiles(fetch_times, n=100, method="inclusive")[98]
    lost_leases = server.log.count("lost the lease")
    server.stop()
    return Load(seconds, write_seconds, growth, fetch_99th, lost_leases)


def bare_loop(rig, sink, subscribers):
    """The seconds that pfdf's HTTP library alone takes to post the catalogue to each subscriber."""
    bodies = rig.path()
    bodies.write_text("\n".join(f"[{','.join(ENTRIES[start : start + 1000])}]" for start in range(0, 3000, 1000)))
    command = [*ON_SERVER_CORE, sys.executable, "-m", "benchmarks.bare_fleet", sink.url, bodies, str(subscribers)]
    return float(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)


def growth_while_down(rig):
    server = subscribed_server(rig, f"http://127.0.0.1:{free_port()}", 1000)
    (worker,) = server.workers()
    memory_before = megabytes(worker)
    write_catalogue(rig, server)
    time.sleep(DOWN_SECONDS)
    assert all(subscriber["lastError"] for subscriber in server.status()["subscribers"])
    growth = megabytes(worker, "VmHWM") - memory_before
    server.stop()
    return growth
