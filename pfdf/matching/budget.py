"""Limits the processor time that one request may spend on analysing regular expressions.

The cost of an expression does not follow from its length: a kilobyte takes from 5 to 200 milliseconds. So the budget
counts time. It belongs to the thread that serves the request, and thus reaches every analysis without being passed on.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_used_up_at: ContextVar[float] = ContextVar("used_up_at", default=math.inf)  # By the thread's processor time.


class BudgetUsedUp(Exception):
    """An expression was not analysed, because the request has had all its time."""


@contextmanager
def analysis_budget(seconds: float) -> Iterator[None]:
    """Within this context, `check_budget` raises BudgetUsedUp once this thread has worked for so many seconds."""
    token = _used_up_at.set(time.thread_time() + seconds)
    try:
        yield
    finally:
        _used_up_at.reset(token)


def check_budget() -> None:
    """Call this before each costly step. Outside an `analysis_budget`, it does nothing."""
    used_up_at = _used_up_at.get()
    if used_up_at != math.inf and time.thread_time() > used_up_at:
        raise BudgetUsedUp
