"""The answers to errors that are not pfdf's own Problems."""

import asyncio
import json
from types import SimpleNamespace

from starlette.exceptions import HTTPException

from pfdf.web.answers import send_problem
from pfdf.web.exchange import EXCHANGE


def problem_details(error):
    exchange = SimpleNamespace(operation=SimpleNamespace(path="/sockets/{secret}"))
    scope = {"method": "GET", "path": "/sockets/hunter2", EXCHANGE: exchange}
    messages = []

    async def send(message):
        messages.append(message)

    asyncio.run(send_problem(scope, send, error))
    return json.loads(messages[-1]["body"])


def test_an_unexpected_error_is_a_500_whose_reason_is_only_in_the_log(caplog):
    details = problem_details(RuntimeError("an inner detail"))
    assert details["status"] == 500
    assert details["cause"] == "SYSTEM_FAILURE"
    assert "an inner detail" not in str(details)
    assert "an inner detail" in caplog.text


def test_the_log_of_an_unexpected_error_leaves_out_the_paths_variables(caplog):
    problem_details(RuntimeError())
    assert caplog.messages == ["GET /sockets/{secret} failed"]


def test_a_refusal_by_the_framework_keeps_its_status():
    details = problem_details(HTTPException(405))
    assert details["status"] == 405
    assert details["cause"] == "METHOD_NOT_ALLOWED"
