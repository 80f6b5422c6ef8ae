"""A fault of pfdf's own in the background is logged, and stops nothing else."""

import asyncio

from pfdf.delivery.background_tasks import _run_logged
from pfdf.delivery.channel import describe_internal_error


def test_a_background_task_that_fails_is_logged_and_raises_nothing(caplog):
    async def fail():
        raise RuntimeError("an inner detail")

    asyncio.run(_run_logged("delivery", fail))
    assert caplog.messages == ["the background task delivery failed, and starts again"]
    assert "an inner detail" in caplog.text


def test_only_the_log_has_the_details_of_a_failed_delivery_and_only_once(caplog):
    error = RuntimeError("an inner detail")
    assert describe_internal_error(error, log_traceback=True) == "an internal error (RuntimeError)"
    describe_internal_error(error, log_traceback=False)
    assert caplog.text.count("an inner detail") == 1
