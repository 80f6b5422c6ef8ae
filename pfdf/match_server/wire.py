"""What workers and the match server say to each other, over a Unix socket.

A worker sends a question as a tuple, and gets one answer:

- `("match", traffic)` gets a list of pairs of an application id and a Match. Certain matches come first. The rest are
  only possible: they depend on something that is not known of the traffic, such as its port. The first certain match
  names the winner, which is the application that the traffic counts as.
- `("findings", revision)` gets a FindingsAnswer, for `pfdf check`. A check searches the catalogue, which is all
  applications with their PFDs, for overlapping, invalid and overly broad rules. Each of those is a finding. The worker
  sends the `checked_revision` of its last answer, so that the same findings are not sent twice.

Either may get a string instead, which says why there is no answer at present.

Both sides send pickles, and reading a pickle can run code. So each first makes sure who the other is.
"""

import os
import socket
import struct
from multiprocessing.connection import Connection
from typing import NamedTuple

from pfdf.matching.findings import Finding

_PEER_CREDENTIALS = struct.Struct("iII")  # Linux's `struct ucred`: the ids of a process, its user and its group


class MatchServerSettings(NamedTuple):
    """What the match server needs to start. It reads them from its standard input, as the URL may have a password."""

    address: str
    """The address of its socket, in Linux's abstract namespace."""
    master_pid: int
    """The process id of gunicorn's master, with which the match server ends."""
    store_url: str
    """The URL of the store."""
    store_prefix: str
    """The prefix of the store's keys."""
    store_timeout_seconds: float
    """How many seconds it waits for the store."""
    log_level: str
    log_format: str


class FindingsAnswer(NamedTuple):
    """The result of the last check that has ended. While the two revisions differ, a later answer will be newer."""

    checked_revision: int
    """The revision of the catalogue that was checked. It is -1 before the first check has ended."""
    latest_revision: int
    """The revision of the last change of an application that the match server has read."""
    findings: list[Finding] | None
    """None if the worker already has those of `checked_revision`."""


def trusted_connection(peer: socket.socket) -> Connection:
    """Take a connected socket over for exchanging pickles. Raises PermissionError if another user is at its far end."""
    credentials = peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER_CREDENTIALS.size)
    _, user_id, _ = _PEER_CREDENTIALS.unpack(credentials)
    if user_id != os.geteuid():
        raise PermissionError("another user is at the match server's socket")
    return Connection(peer.detach())
