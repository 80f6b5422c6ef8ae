"""Runs regular expressions in RE2, whose time is linear in the text, so that no AF's pattern can hang anything.

Throughout this package, `source` is the text of a regular expression.
"""

import re
from functools import lru_cache
from typing import Any

import re2

from pfdf.matching.budget import check_budget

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
