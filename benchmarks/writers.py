"""Sixteen AFs that each change one application after another."""

import asyncio
import random
import time
from itertools import count

import orjson
import uvloop
from pyreqwest.client import ClientBuilder

from benchmarks.rig import LOAD_SECONDS, Rate, app_id, sample

_versions = count(1_000_000)


def put_rate(server, catalogue, seconds=LOAD_SECONDS):
    """Changing PUTs a second. Every one must succeed."""

    async def write(client, chance, until):
        done = 0
        while time.monotonic() < until:
            number = chance.randrange(catalogue)
            request = client.put(server.links[app_id(number)]).header("content-type", "application/json")
            answer = await request.body_bytes(orjson.dumps(sample(number, next(_versions)))).build().send()
            assert answer.status == 200
            done += 1
        return done

    async def all_writers():
        async with ClientBuilder().no_proxy().http2_prior_knowledge().build() as client:
            began = time.monotonic()
            done = await asyncio.gather(
                *(write(client, random.Random(next(_versions)), began + seconds) for _ in range(16))
            )
            return Rate(sum(done), time.monotonic() - began)

    return uvloop.run(all_writers())
