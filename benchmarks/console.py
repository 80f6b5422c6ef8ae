"""The console's pages, at 100,000 applications of 10 PFDs."""

import time
from functools import partial

from benchmarks.rig import app_id
from benchmarks.scale import start_time
from tests.support.server import eventually


def run(rig):
    server = rig.server(100_000)

    def load(page):
        began = time.monotonic()
        assert server.get(f"/console/{page}").ok
        return time.monotonic() - began

    match = f"match?target=https://s1.v0.{app_id(7)}.example.com/video/1"

    def until_gone(sign, page):
        began = time.monotonic()
        eventually(lambda: sign not in server.get(f"/console/{page}").text or time.sleep(0.1), 600)
        return time.monotonic() - began

    first = {
        "the node's start": partial(start_time, server),
        "the first match": partial(until_gone, "being indexed", match),
    }
    times = rig.medians(first, rounds=3)
    for name, seconds in (times | {"the first check": until_gone("being checked", "findings")}).items():
        rig.show(name, seconds, "s")
    rig.compare("the first match / the node's start", times, *reversed(times), at_most=5)
    pages = {
        "overview": "",
        "applications, page 1,000": "applications?page=1000",
        "applications, searching all filters": f"applications?search=v0.{app_id(7)}.example",
        "one application": f"application?id={app_id(7)}",
        "subscribers": "subscribers",
        "match": match,
        "findings": "findings",
    }
    times = rig.medians({name: partial(load, page) for name, page in pages.items()})
    for name, seconds in times.items():
        rig.show(name, seconds * 1000, "ms")
    rig.judge("the slowest page, in seconds", max(times.values()), at_most=1)
