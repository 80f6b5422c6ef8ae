"""How workers and the analyst find each other. They exchange pickles, so each makes sure who the other is."""

import os
import socket
import struct
from multiprocessing.connection import Connection
from typing import NamedTuple


class MatchServerSettings(NamedTuple):
    """What the analyst is told on its standard input, since the URL may have a password."""

    address: str
    master: int
    url: str
    prefix: str
    timeout: float
    log_level: str
    log_format: str


def trusted(peer: socket.socket) -> Connection:
    """Raises PermissionError for another user's process."""
    _, user, _ = struct.unpack("iII", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    if user != os.geteuid():
        raise PermissionError("another user is at the analyst's socket")
    return Connection(peer.detach())
