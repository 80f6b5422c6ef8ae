"""Prints how long it takes to post some bodies to each of many subscribers, with pfdf's HTTP library and nothing else.

Arguments: the subscribers' root URL, a file with one body on each line, and the number of subscribers.
"""

import asyncio
import sys
import time
from pathlib import Path

import uvloop
from pyreqwest.client import ClientBuilder

AT_A_TIME = 50


async def post_all(root, bodies, subscribers):
    async def post_to(numbers):
        for number in numbers:
            for body in bodies:
                request = client.post(f"{root}/{number}").header("content-type", "application/json").body_bytes(body)
                assert (await request.build().send()).status == 204

    async with ClientBuilder().no_proxy().http2_prior_knowledge().build() as client:
        began = time.monotonic()
        await asyncio.gather(*(post_to(range(first, subscribers, AT_A_TIME)) for first in range(AT_A_TIME)))
        return time.monotonic() - began


if __name__ == "__main__":
    print(uvloop.run(post_all(sys.argv[1], Path(sys.argv[2]).read_bytes().splitlines(), int(sys.argv[3]))))
