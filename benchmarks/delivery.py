"""From a write to its subscribers."""

import json
import statistics
import subprocess
import sys
import time
from functools import partial
from itertools import count

from benchmarks.bare_loop import SUBSCRIBERS
from benchmarks.rig import ON_SERVER_CORE, ROOT, app_id, sample
from tests.support.server import free_port


def run(rig):
    server, port, versions = rig.server(10_000), free_port(), count(1)
    granian = [sys.executable, "-m", "granian", "--interface=asginl", "--no-log", "--workers-kill-timeout=1"]
    sink = rig.process(port, *granian, f"--port={port}", "benchmarks.apps:sink")

    def change(subscribers):
        """When the write left, when it was acknowledged, and when the last subscriber had it."""
        began, acknowledged, _ = rig.timed("PUT", server.links[app_id(0)], sample(0, next(versions)))
        return began, acknowledged, rig.timed("GET", f"{sink}/{subscribers}")[2]

    server.subscribe(f"{sink}/0")
    changes = [change(1) for _ in range(100 * rig.rounds)]
    write = statistics.median(acknowledged - began for began, acknowledged, _ in changes)
    lag = statistics.median(arrived - acknowledged for _, acknowledged, arrived in changes)
    rig.show("a write", write * 1000, "ms")
    rig.show("from its acknowledgement until the subscriber has it", lag * 1000, "ms")
    rig.judge("that / the write", lag / write, at_most=2)

    for number in range(1, SUBSCRIBERS):
        server.subscribe(f"{sink}/{number}")
    body = json.dumps([server.fetch(app_id(0))], separators=(",", ":"))

    def fan_out(hanging):
        """Those that hang are new each time, so that none is resting between retries."""
        links = [server.subscribe(f"{sink}/hang?{number}") for number in range(hanging)]
        time.sleep(0.3)
        began, _, arrived = change(SUBSCRIBERS)
        for link in links:
            server.expect(204, "DELETE", link)
        return arrived - began

    def bare(width):
        command = [*ON_SERVER_CORE, sys.executable, "-m", "benchmarks.bare_loop", sink, body, str(width)]
        seconds = float(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)
        rig.timed("GET", f"{sink}/0")
        return seconds

    loops = rig.medians({f"a bare loop of 1,000 POSTs, {width} at a time": partial(bare, width) for width in (1, 50)})
    clean, hanging = "one change to 1,000 subscribers, from the write's start", "the same with 100 more that hang"
    times = rig.medians({clean: partial(fan_out, 0), hanging: partial(fan_out, 100)}, rounds=5 * rig.rounds)
    for name, seconds in (loops | times).items():
        rig.show(name, seconds * 1000, "ms")
    rig.judge("1,000 subscribers / the faster loop", times[clean] / min(loops.values()), at_most=2)
    rig.compare("with / without those that hang", times, hanging, clean, at_most=1.2)
