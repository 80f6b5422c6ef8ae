"""How long a Fetch waits beside long work, and how a listing grows."""

import random
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import orjson

from benchmarks.check import command, written
from benchmarks.rig import Medians, app_id, sample
from tests.support.server import AF, SMF, application, pfd, transaction

SIZE, FINDINGS = 10_000, "/pfdf-admin/v1/findings"


def run(rig):
    server = rig.server(SIZE)
    during_a_check(rig, server)
    server.stop()
    longest_wait = during_the_largest_write(rig, usual_application, rig.rounds)
    rig.judge("seconds of the longest wait", longest_wait, at_most=0.5)
    during_the_largest_write(rig, smallest_application, rounds=1)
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


def usual_application(number):
    return sample(SIZE + number)


def smallest_application(number):
    return application(f"{number:05x}", pfd(urls=["u"]))


def largest_body(make_application):
    """A transaction with as many applications as fit into 16 MB: its text, and their ids."""
    applications = []
    size = 0
    while True:
        data = make_application(len(applications))
        size += len(orjson.dumps({data["externalAppId"]: data})) - 1  # A comma takes the place of the two braces.
        if size > 15_990_000:
            return orjson.dumps(transaction(*applications)), [data["externalAppId"] for data in applications]
        applications.append(data)


def fetch_during_a_post(rig, body_file, last_id):
    """On a new server, fetch other applications until one of the POST's can be fetched too."""
    server = rig.server(SIZE)
    url = f"{server.url}{AF}/large/transactions"

    def post_and_fetch():
        began = time.monotonic()
        command = ["h2load", "-n1", "-d", body_file, "-H", "content-type: application/json", url]
        assert " 1 2xx" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
        seconds = time.monotonic() - began
        assert server.fetch(last_id)
        return seconds

    with ThreadPoolExecutor() as pool:
        posting = pool.submit(post_and_fetch)
        times = fetch_times(rig, server, lambda: not posting.done())
    server.stop()
    return {"POST": posting.result(), "99th percentile": percentile(times, 99), "longest": max(times)}


def during_the_largest_write(rig, make_application, rounds):
    """Show how long Fetch waits during a POST of 16 MB. Return the median of the rounds' longest waits."""
    body, ids = largest_body(make_application)
    body_file = rig.path()
    body_file.write_bytes(body)
    seconds = Medians([fetch_during_a_post(rig, body_file, ids[-1]) for _ in range(rounds)])
    rig.show(f"a POST of {len(ids):,} applications, {len(body) / 1e6:.1f} MB", seconds["POST"], "s")
    rig.show("  Fetch's 99th percentile meanwhile", seconds["99th percentile"] * 1000, "ms")
    rig.show("  its longest wait", seconds["longest"] * 1000, "ms")
    rig.show("  the same in the worst round", max(each["longest"] for each in seconds.rounds) * 1000, "ms")
    return seconds["longest"]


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
