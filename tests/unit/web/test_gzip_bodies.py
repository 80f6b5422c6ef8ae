"""Unpacking a gzip body as it arrives."""

import asyncio
import gzip

import pytest

from pfdf.errors import BadRequest
from pfdf.web.bodies import GzipReceiver


def unpacked_pieces(packed, chunk_size):
    chunks = [packed[offset : offset + chunk_size] for offset in range(0, len(packed), chunk_size)]

    async def receive():
        return {"type": "http.request", "body": chunks.pop(0), "more_body": bool(chunks)}

    async def read_all():
        receiver = GzipReceiver(receive)
        messages = [await receiver()]
        while messages[-1]["more_body"]:
            messages.append(await receiver())
        return [message["body"] for message in messages]

    return asyncio.run(read_all())


@pytest.mark.parametrize("chunk_size", [1, 7, 1000])
def test_joined_files_are_unpacked_wherever_the_chunks_break(chunk_size):
    packed = gzip.compress(b"first ") + gzip.compress(b"second")
    assert b"".join(unpacked_pieces(packed, chunk_size)) == b"first second"


def test_a_small_body_that_unpacks_to_much_comes_in_bounded_pieces():
    pieces = unpacked_pieces(gzip.compress(bytes(600_000)), 10_000)
    assert [len(piece) for piece in pieces] == [256_000, 256_000, 88_000]


@pytest.mark.parametrize(
    "packed",
    [gzip.compress(b"text")[:-1], gzip.compress(b"text") + b"junk", b"plain text"],
    ids=["cut off", "junk after", "not gzip"],
)
def test_a_body_that_is_cut_off_or_damaged_is_refused(packed):
    with pytest.raises(BadRequest, match="not whole and sound gzip"):
        unpacked_pieces(packed, 1000)
