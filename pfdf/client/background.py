"""Runs coroutines for blocking code."""

import asyncio
import atexit
import os
import threading
import time
from collections.abc import Coroutine
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

from pfdf.client.errors import BadArgument

Result = TypeVar("Result")

# The threads of pyreqwest and Granian call into Python for a moment after they have handed over a result, and that
# aborts an interpreter which is winding down. They cannot be joined, and a script cannot be made to use
# `pfdf.system.exiting`. So they get time to finish. Without this, about one in 25 short scripts ends with SIGABRT.
_EXIT_GRACE_SECONDS = 0.1
atexit.register(time.sleep, _EXIT_GRACE_SECONDS)


class BackgroundLoop:
    """An event loop in a thread of its own. Any other thread can use it, even one that runs a loop, as notebooks do."""

    def __init__(self) -> None:
        self._process_id = os.getpid()
        self._loop = asyncio.new_event_loop()
        self._closing = asyncio.Event()
        # Python waits for any thread but a daemon before it runs the exit handlers, which close this loop.
        self._thread = threading.Thread(target=self._run_until_closed, name="pfdf-client", daemon=True)
        self._thread.start()

    @property
    def is_inherited(self) -> bool:
        """Whether this process is a fork of the one that made the loop. The loop's thread does not exist here."""
        return os.getpid() != self._process_id

    def start(self, coroutine: Coroutine[Any, Any, Result]) -> Future[Result]:
        """Start a coroutine, and return without waiting for it."""
        if self.is_inherited:
            coroutine.close()
            raise BadArgument("an SmfClient does not work after a fork: start other processes with `spawn`")
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)

    def run(self, coroutine: Coroutine[Any, Any, Result]) -> Result:
        """Run a coroutine, and return its result or raise its error."""
        future = self.start(coroutine)
        try:
            return future.result()
        except CancelledError:
            raise BadArgument("this SmfClient was closed while the request was under way") from None
        finally:
            future.cancel()  # This has an effect only if Ctrl-C has ended the wait.

    def set(self, event: asyncio.Event) -> None:
        """Set an event for which one of this loop's coroutines waits."""
        self._loop.call_soon_threadsafe(event.set)

    def close(self) -> None:
        """Cancel what still runs, and end the thread."""
        if self.is_inherited:
            return
        self.set(self._closing)
        if threading.current_thread() is not self._thread:  # The garbage collector may call this from any thread.
            self._thread.join()

    def _run_until_closed(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._closing.wait())
