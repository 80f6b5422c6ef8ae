"""Checks the catalogue in a forked child, so that the match server goes on answering meanwhile.

A check searches the catalogue, which is all applications with their PFDs, for overlapping, invalid and overly broad
rules. Each of those is a finding.

The fork gives the child a copy of the catalogue that does not change under it. And the memory that a check takes, which
is much, goes back to the system when the child ends.
"""

import gc
import multiprocessing
import os
import signal
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from types import FrameType

from pfdf.match_server.catalogue import IndexedCatalogue
from pfdf.matching.check import check_catalogue
from pfdf.matching.findings import Finding

# After this much processor time, a check runs only when nothing else wants the core. A short one is never starved.
_SHORT_CHECK_SECONDS = 0.25
_PARENT_POLL_SECONDS = 1


class BackgroundCheck:
    """Runs one check at a time, and keeps the result of the last one that has ended."""

    def __init__(self) -> None:
        self.result_pipe: Connection | None = None
        """While a check runs, the pipe on which its result will come. Call `collect` when that is readable."""
        self.checked_revision = -1
        """The catalogue's revision, the number of its last write, when the check that gave `findings` began.

        It is -1 until a check has ended. No catalogue has that revision, not even an empty one.
        """
        self.findings: list[Finding] = []

    def start(
        self, catalogue: IndexedCatalogue, sockets: Sequence[socket.socket | Connection], wait_seconds: float
    ) -> None:
        """Fork a child for a check, and block for up to `wait_seconds`. Collect its result if that comes in time.

        `sockets` are all that this process has open for workers. The child closes its copies, so that they do not
        outlive the match server.
        """
        receiver, sender = multiprocessing.Pipe(duplex=False)
        self.result_pipe = receiver
        arguments = (catalogue, sender, [*sockets, receiver])
        multiprocessing.get_context("fork").Process(target=_run_child, args=arguments, daemon=True).start()
        sender.close()
        if receiver.poll(wait_seconds):
            self.collect()

    def collect(self) -> None:
        """Take the running check's result. If the child has died, the old one stays, and the next question retries."""
        assert self.result_pipe
        with suppress(EOFError), self.result_pipe:
            self.checked_revision, self.findings = self.result_pipe.recv()
        self.result_pipe = None
        multiprocessing.active_children()  # This reaps the children that have ended.


def _run_child(
    catalogue: IndexedCatalogue, sender: Connection, inherited: Sequence[socket.socket | Connection]
) -> None:
    for connection in inherited:
        connection.close()
    threading.Thread(target=_exit_with_parent, args=[os.getppid()], daemon=True).start()
    signal.signal(signal.SIGVTALRM, _take_idle_priority)
    signal.setitimer(signal.ITIMER_VIRTUAL, _SHORT_CHECK_SECONDS)
    gc.disable()  # All memory goes with the child, so collecting would only take time.
    findings = check_catalogue(catalogue.bodies, catalogue.pfds_of)
    sender.send((catalogue.revision, findings))


def _take_idle_priority(signal_number: int, frame: FrameType | None) -> None:
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def _exit_with_parent(parent_pid: int) -> None:
    """End this process once its parent has gone, even if that was killed and could tell nobody."""
    while os.getppid() == parent_pid:
        time.sleep(_PARENT_POLL_SECONDS)
    os._exit(1)
