"""Fetch, on 10,000 applications of 10 PFDs, with metrics on."""

import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from threading import Event

from benchmarks.rig import ON_SERVER_CORE, app_id, sample
from tests.support.server import SMF, free_port
from tests.support.tokens import Issuer

SIZE = 10_000
CONSTANT, ONE, MANY = "our server stack, constant bytes", "one application", "50 applications"
WRITES, TOKENS = "one application, under 50 writes a second", "one application, with an RS512 token"
_versions = count(1)


def run(rig):
    server = rig.server(SIZE)
    slow, caching = rig.server(SIZE, fast_fetch=False), rig.server(SIZE, caching_time=600)
    issuer, keys = Issuer("RS512"), rig.path()
    keys.write_bytes(issuer.pem)
    guarded, token = rig.server(SIZE, sbi_token_keys=keys), f"authorization: {issuer.smf()['Authorization']}"
    static = rig.path()
    file = static / SMF[1:] / "applications" / app_id(0)
    file.parent.mkdir(parents=True)
    file.write_bytes(server.get(f"{SMF}/applications/{app_id(0)}").content)
    worker = ["-k", "pfdf.server.worker.GranianWorker", "--no-control-socket", "--log-level=warning"]
    no_settings = ["-c", "python:benchmarks"]  # Or gunicorn would read the checkout's gunicorn.conf.py, and start pfdf.
    gunicorn = [sys.executable, "-m", "gunicorn", *no_settings, *worker, f"benchmarks.apps:Constant({str(file)!r})"]
    constant = rig.process(port := free_port(), *ON_SERVER_CORE, *gunicorn, "-b", f"127.0.0.1:{port}")
    nghttpd = rig.process(
        port := free_port(), *ON_SERVER_CORE, "nghttpd", "--no-tls", "-a127.0.0.1", "-d", static, port
    )

    single = rig.fetches(server.url, SIZE)
    measures = {
        "nghttpd, the same bytes from a file": partial(rig.rate, rig.fetches(nghttpd, 1)),
        CONSTANT: partial(rig.rate, rig.fetches(constant, SIZE)),
        ONE: partial(rig.rate, single),
        TOKENS: partial(rig.rate, rig.fetches(guarded.url, SIZE), "-H", token),
        WRITES: partial(under_writes, rig, server, single),
        MANY: partial(rig.rate, rig.fetches(server.url, SIZE, each=50)),
        "one application, all features and a caching time": partial(
            rig.rate, rig.fetches(caching.url, SIZE, query="supported-features=7F")
        ),
        "one application, fast lane off": partial(rig.rate, rig.fetches(slow.url, SIZE)),
    }
    rates = rig.medians(measures)
    print(f"  An answer has {file.stat().st_size} bytes.")
    for name, rate in rates.items():
        rig.show(name, rate, "requests/s")
    rig.compare("one application / constant bytes", rates, ONE, CONSTANT, at_least=0.6)
    rig.compare("applications a second, 50 at a time / one at a time", rates, MANY, ONE, factor=50, at_least=10)
    rig.compare("under writes / quiet", rates, WRITES, ONE, at_least=0.6)
    rig.compare("with / without tokens", rates, TOKENS, ONE, at_least=0.8)


def under_writes(rig, server, urls):
    """Writes start on a fixed schedule, so a slow one does not lower their rate."""
    done, chance, writes = Event(), random.Random(1), []

    def schedule():
        began = time.monotonic()
        while not done.wait(max(0, began + len(writes) / 50 - time.monotonic())):
            number = chance.randrange(SIZE)
            writes.append(pool.submit(rig.timed, "PUT", server.links[app_id(number)], sample(number, next(_versions))))

    with ThreadPoolExecutor(17) as pool:
        scheduler = pool.submit(schedule)
        try:
            rate = rig.rate(urls)
        finally:
            done.set()
            scheduler.result()
        finished = sum(write.done() for write in writes)
    assert all(write.result() for write in writes)
    assert finished >= 0.95 * len(writes), "the writes did not keep up"
    return rate
