"""Runs regular expressions in RE2, whose time is linear in the text, so that no AF's pattern can hang anything.

It also limits the processor time that one request may spend on analysing them.

Throughout this package, `source` is the text of a regular expression.
"""

import math
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import re2

SIMPLE_REGEX = re.compile(
    r"""
    (?:\(\?i\))? \^?
    (?P<body> (?:
        [\w/:=&%~,-]++   # characters that stand for themselves
      | \\[./?-]         # escaped punctuation
      | \.[*+]?          # any character, or any text
    )*+ )
    \$?
    """,
    re.ASCII | re.VERBOSE,
)
r"""Recognises an expression that is only text with dots and `.*`, such as `^cdn.*\.example\.com$`.

Most expressions are of this kind. They can be understood without compiling or parsing them, which is far slower.
"""

_MAX_SURELY_VALID_CHARACTERS = 1000  # A longer simple expression could exceed the limit on memory.
_MAX_REASON_CHARACTERS = 120  # RE2's reason quotes the expression, however long that is.

_OPTIONS = re2.Options()
_OPTIONS.log_errors = False
_OPTIONS.never_capture = True
_OPTIONS.max_mem = 1 << 20  # bytes for each expression

_used_up_at: ContextVar[float] = ContextVar("used_up_at", default=math.inf)  # By the thread's processor time.


def error_in(source: str) -> str | None:
    """Return why RE2 refuses an expression, or None if it is valid."""
    if len(source) < _MAX_SURELY_VALID_CHARACTERS and SIMPLE_REGEX.fullmatch(source):
        return None
    program = _program_or_reason(source)
    return program if isinstance(program, str) else None


def found_in(source: str, text: str) -> bool:
    """Whether an expression matches anywhere in a text. One that is not valid matches nothing."""
    program = _program_or_reason(source)
    return not isinstance(program, str) and program.search(text) is not None


@lru_cache(maxsize=1024)
def _program_or_reason(source: str) -> Any:
    """Compile an expression, or return as a string why that fails. An exception would not be cached."""
    check_budget()
    if len(source) > _OPTIONS.max_mem:  # RE2 would take seconds to find that out.
        return "pattern too large"
    try:
        return re2.compile(source, _OPTIONS)
    except re2.error as error:
        reason = error.args[0]
        if isinstance(reason, bytes):
            reason = reason.decode(errors="replace")
        return str(reason)[:_MAX_REASON_CHARACTERS]


class BudgetUsedUp(Exception):
    """An expression was not analysed, because the request has had all its time."""


@contextmanager
def analysis_budget(seconds: float) -> Iterator[None]:
    """Within this context, `check_budget` raises BudgetUsedUp once this thread has worked for so many seconds.

    The cost of an expression does not follow from its length: a kilobyte takes from 5 to 200 milliseconds. So the
    budget counts time. It belongs to the thread that serves the request, and thus reaches every analysis without being
    passed on.
    """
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
