"""Prints how long 1,000 POSTs take with pfdf's HTTP library and nothing else. Arguments: root, body, concurrency."""

import asyncio
import statistics
import sys
import time

import uvloop
from pyreqwest.client import ClientBuilder

SUBSCRIBERS = 1000


async def bare_loop(sink, body, width):
    async def post(numbers):
        for number in numbers:
            await (
                client.post(f"{sink}/{number}")
                .header("content-type", "application/json")
                .body_bytes(body)
                .build()
                .send()
            )

    times = []
    async with ClientBuilder().no_proxy().http2_prior_knowledge().build() as client:
        for _ in range(5):
            began = time.monotonic()
            await asyncio.gather(*(post(range(first, SUBSCRIBERS, width)) for first in range(width)))
            times.append(time.monotonic() - began)
    return statistics.median(times)


if __name__ == "__main__":
    print(uvloop.run(bare_loop(sys.argv[1], sys.argv[2].encode(), int(sys.argv[3]))))
