"""Partial pull and writes beside Fetch, on 10,000 applications of 10 PFDs."""

import json
from functools import partial

from benchmarks.rig import app_id
from benchmarks.writers import put_rate
from tests.support.server import SMF

SIZE = 10_000


def run(rig):
    server = rig.server(SIZE)

    def urls(target):
        (file := rig.path()).write_text(f"{server.url}{SMF}/applications{target}\n")
        return file

    def pull(count):
        asked = [{"applicationId": app_id(number)} for number in range(count)]
        held = server.expect(200, "POST", f"{SMF}/applications/partialpull", asked)
        asked = [{name: each[name] for name in ("applicationId", "pfdTimestamp")} for each in held]
        server.expect(204, "POST", f"{SMF}/applications/partialpull", asked)
        (body := rig.path()).write_text(json.dumps(asked, separators=(",", ":")))
        return partial(rig.rate, urls("/partialpull"), "-d", body, "-H", "content-type: application/json")

    measures = {
        "Fetch of one": partial(rig.rate, urls(f"/{app_id(0)}")),
        "partial pull of it, unchanged": pull(1),
        "Fetch of 1,000": partial(rig.rate, urls(f"?application-ids={','.join(map(app_id, range(1000)))}")),
        "partial pull of those, unchanged": pull(1000),
    }
    pulls = rig.medians(measures)
    writes = rig.medians(
        {
            "Fetch of any one": partial(rig.rate, rig.fetches(server.url, SIZE)),
            "changing PUTs, 16 writers": partial(put_rate, server, SIZE),
        }
    )
    for name, rate in (pulls | writes).items():
        rig.show(name, rate, "requests/s")
    one, pull_one, many, pull_many = measures
    rig.compare("partial pull of one / Fetch of it", pulls, pull_one, one, at_least=0.3)
    rig.compare("partial pull of 1,000 / Fetch of those", pulls, pull_many, many, at_least=0.7)
    rig.compare("changing PUTs / Fetches", writes, *reversed(writes), at_least=0.02)
