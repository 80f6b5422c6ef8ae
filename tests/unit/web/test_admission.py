"""A worker's bounds on the time and the memory that bodies take."""

import asyncio
import gzip
from types import SimpleNamespace

import pytest

from pfdf.asgi.bodies import read_body
from pfdf.errors import Problem
from pfdf.web.admission import Admission
from pfdf.web.bodies import SMALL_BODY_BYTES, GzipReceiver
from pfdf.web.exchange import EXCHANGE
from pfdf.web.transfers import LARGE_ANSWER_BYTES


def sending(body):
    """A `receive` whose client sends this body at once."""

    async def receive():
        return {"type": "http.request", "body": body}

    return receive


async def silent():
    """A `receive` whose client sends nothing."""
    await asyncio.Event().wait()


def refusal(coroutine):
    with pytest.raises(Problem) as raised:
        asyncio.run(coroutine)
    return raised.value


async def admitted_body(admission, receive):
    with admission.admit({}, receive) as receive_body:
        return await read_body(receive_body, "", timeout_seconds=None)


def test_a_body_that_does_not_arrive_gets_408(monkeypatch):
    monkeypatch.setattr("pfdf.web.admission.BODY_TIMEOUT_SECONDS", 0)
    assert refusal(admitted_body(Admission(10), silent)).status == 408
    assert refusal(read_body(silent, "", timeout_seconds=0)).status == 408


def test_only_small_bodies_are_taken_once_the_budget_for_uploads_is_spent(monkeypatch):
    monkeypatch.setattr("pfdf.web.admission._UPLOAD_BUDGET_BYTES", 2 * SMALL_BODY_BYTES)
    admission = Admission(10)
    small = bytes(SMALL_BODY_BYTES)
    large = bytes(2 * SMALL_BODY_BYTES)

    async def upload_beside_a_large_one(body):
        with admission.admit({}, sending(large)) as receive_first:
            await receive_first()
            return await admitted_body(admission, sending(body))

    assert refusal(upload_beside_a_large_one(large)).status == 503
    assert asyncio.run(upload_beside_a_large_one(small)) == small
    assert asyncio.run(admitted_body(admission, sending(large))) == large


def test_only_writes_get_large_answers_once_the_budget_for_answers_is_spent(monkeypatch):
    monkeypatch.setattr("pfdf.web.admission._ANSWER_BUDGET_BYTES", LARGE_ANSWER_BYTES)
    answer = bytes(LARGE_ANSWER_BYTES)

    async def app(_scope, _receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": []})
        await send({"type": "http.response.body", "body": answer})

    def scope(writes):
        operation = SimpleNamespace(writes=writes)
        return {EXCHANGE: SimpleNamespace(operation=operation, arguments={}, headers={}, header=lambda _: b"")}

    async def ask_beside_a_large_answer(writes):
        admission = Admission(10)
        pieces = []

        async def collect(message):
            pieces.append(message.get("body", b""))

        async def ask_while_sending(message):
            if message["type"] == "http.response.start":
                await admission.serve(app, scope(writes), silent, collect)

        await admission.serve(app, scope(writes=False), silent, ask_while_sending)
        return b"".join(pieces)

    assert refusal(ask_beside_a_large_answer(writes=False)).status == 503
    assert asyncio.run(ask_beside_a_large_answer(writes=True)) == answer


def test_a_gzip_body_is_too_large_by_its_packed_size_too(monkeypatch):
    monkeypatch.setattr("pfdf.web.bodies.MAX_BODY_BYTES", 100)
    empty_files = gzip.compress(b"") * 10
    assert refusal(read_body(GzipReceiver(sending(empty_files)), "")).status == 413


def test_a_gzip_body_whose_client_leaves_is_not_taken_as_whole():
    async def leave():
        return {"type": "http.disconnect"}

    assert "cut off" in str(refusal(read_body(GzipReceiver(leave), "")))
