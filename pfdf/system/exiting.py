"""Ends a process that has used Granian or pyreqwest.

Their threads may still be calling into Python, and that aborts an interpreter which is winding down.
"""

import os
import sys
from contextlib import suppress
from typing import NoReturn


def exit_now(status: int) -> NoReturn:
    """Flush what has been printed, and end the process without Python's usual clean-up."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    os._exit(status)
