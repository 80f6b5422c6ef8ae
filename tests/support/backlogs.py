"""Builds up subscribers' backlogs, and measures what they cost. The tests and the benchmarks differ only in size.

Each function takes `start(**settings)`, which starts a node, and an empty external store.
"""

import statistics
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tests.support.links import Link
from tests.support.listener import Listener
from tests.support.server import SMF, application, eventually, free_port, megabytes, pfd
from tests.support.stores import through


class Scrape(NamedTuple):
    """What one request for /metrics cost."""

    seconds: float
    growth: float
    """The worker's peak memory less its memory before the request, in megabytes."""


def scrape_with_backlogs(start, store, *, smf_count, application_count):
    """Scrape a node while that many SMFs are down, and each lacks that many applications."""
    leader = start(redis_url=store.url)
    eventually(leader.delivers)
    nobody = f"http://127.0.0.1:{free_port()}"
    for number in range(smf_count):
        leader.subscribe(f"{nobody}/{number}")
    _provision(leader, application_count)
    eventually(lambda: all(each["lastError"] for each in leader.status()["subscribers"]), 300)

    # A new node has no freed memory in which the scrape could hide.
    scraped = start(redis_url=store.url)
    eventually(lambda: scraped.get(f"{SMF}/applications/app-000000").ok, 300)
    (worker,) = scraped.workers()
    Path(f"/proc/{worker}/clear_refs").write_text("5")  # Linux forgets the peak that loading the catalogue made.
    memory_before = megabytes(worker)
    began = time.monotonic()
    metrics = scraped.get("/metrics", timeout=300).text
    scrape = Scrape(time.monotonic() - began, megabytes(worker, "VmHWM") - memory_before)

    backlog = next(line for line in metrics.splitlines() if line.startswith("pfdf_delivery_backlog "))
    assert float(backlog.split()[1]) == smf_count * application_count
    return scrape


def bytes_for_a_small_write(start, stack, store, *, smf_count, application_count):
    """The bytes that go to the store for one small write and its delivery, once SMFs have refused many applications."""
    link = stack.enter_context(Link(store.port))
    sizes = []
    link.intercept = lambda data, _: sizes.append(len(data))
    leader = start(redis_url=through(link, store))
    eventually(leader.delivers)
    observer = start(redis_url=store.url)  # Its questions do not pass the link.

    refused = set()
    smfs = stack.enter_context(Listener(partial(_refuse_all_but_small, refused)))
    for number in range(smf_count):
        leader.subscribe(f"{smfs.url}/{number}")
    _, small_link = leader.add(app_id="small")
    _provision(leader, application_count)
    eventually(lambda: len(refused) == smf_count * application_count, 120)

    def is_delivery_saved():
        holders = observer.expect(200, "GET", "/pfdf-admin/v1/applications/small")["holders"]
        return [holder["state"] for holder in holders] == ["current"] * smf_count

    costs = []
    for version in range(5):
        sizes.clear()
        leader.expect(200, "PUT", small_link, application("small", pfd(f"v{version}")))
        eventually(is_delivery_saved, 60)
        costs.append(sum(sizes))
    return statistics.median(costs)  # The refusals themselves may be saved during the first write.


def _provision(server, application_count):
    for first in range(0, application_count, 1000):
        numbers = range(first, min(first + 1000, application_count))
        server.provision(*(application(f"app-{number:06}") for number in numbers))


def _refuse_all_but_small(refused, request):
    """Answer with a PfdChangeReport, and add each pair of SMF and application to `refused`."""
    ids = [entry["applicationId"] for entry in request.body if entry["applicationId"] != "small"]
    if not ids:
        return 204
    refused.update((request.target, application_id) for application_id in ids)
    return 200, [{"applicationId": ids, "pfdError": {"status": 500, "cause": "SYSTEM_FAILURE"}}]
