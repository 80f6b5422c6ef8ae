"""The budget that bodies share, and sending an answer in pieces."""

import asyncio

import pytest

from pfdf.web.transfers import Transfer, TransferBudget, TransferEvicted, send_in_pieces


def test_only_a_transfer_that_is_alone_may_exceed_the_budget():
    budget = TransferBudget(100)
    first = budget.begin()
    second = budget.begin()
    assert budget.reserve(first, 150)
    assert not budget.reserve(second, 1)
    budget.end(first)
    assert budget.reserve(second, 1)


def test_the_slowest_waiting_transfer_is_evicted_once_it_is_late_enough():
    async def scenario():
        budget = TransferBudget(100)
        slow = budget.begin()
        await asyncio.sleep(0.01)
        quick = budget.begin()
        chunk_arrives = asyncio.Event()
        slow_wait = asyncio.create_task(slow.wait_for_client(chunk_arrives.wait(), 30))
        quick_wait = asyncio.create_task(quick.wait_for_client(chunk_arrives.wait(), 30))
        await asyncio.sleep(0)

        assert not budget.evict_slowest(min_seconds_late=20)
        assert budget.evict_slowest(min_seconds_late=0)
        with pytest.raises(TransferEvicted):
            await asyncio.wait_for(slow_wait, 5)
        chunk_arrives.set()
        assert await quick_wait

    asyncio.run(scenario())


def test_small_parts_are_joined_and_large_ones_cut():
    parts = [b"a" * 60_000, b"b" * 60_000, b"c" * 60_000, memoryview(b"d" * 300_000), b"e"]
    messages = []

    async def send(message):
        messages.append(message)

    asyncio.run(send_in_pieces(send, {"type": "http.response.start"}, parts, Transfer()))
    pieces = [message["body"] for message in messages[1:]]
    assert [len(piece) for piece in pieces] == [120_000, 60_000, 128_000, 128_000, 44_000, 1, 0]
    assert b"".join(pieces) == b"".join(parts)
