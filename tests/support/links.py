"""A link to a port on loopback that can be made late, slow, or a black hole."""

import re
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

from tests.support.listener import Listener

_NAMED = re.compile(rb"SETNAME\r\n\$\d+\r\n(node\w+)")


@dataclass
class Shape:
    delay: float = 0
    """Seconds, for each request."""
    rate: float = 0
    """Bytes a second in each direction; 0 for any."""
    cut: bool = False
    """Bytes wait until it is whole again, as TCP's would, even if their sender has given up."""


class Link(Listener):
    """`shapes(source)` gives those in force for a client: by its address, or by a Redis client name `node…`.

    `intercept(data, near)` sees each piece of a request before it goes on, and may hold it up.
    """

    def __init__(self, target, shapes=None):
        super().__init__()
        self.target, self.shape, self.intercept = target, Shape(), lambda *_: None
        self.shapes = shapes or (lambda _: [self.shape])
        self._era, self._stopped = 0, False

    def swallow_open_connections(self):
        """As a firewall that has lost its state. New ones work."""
        self._era += 1

    def stop(self):
        self._stopped = True
        super().stop()

    def _converse(self, near):
        era, source = self._era, None

        def pump(origin, sink):
            nonlocal source
            with suppress(OSError):
                while data := origin.recv(16384):
                    if origin is near:
                        source = named[1].decode() if (named := _NAMED.search(data[:200])) else source
                        self.intercept(data, near)
                    for shape in self.shapes(source):
                        if pause := shape.delay * (origin is near) + (shape.rate and len(data) / shape.rate):
                            time.sleep(pause)
                    while not self._stopped and (era != self._era or any(s.cut for s in self.shapes(source))):
                        time.sleep(0.05)
                    sink.sendall(data)
            with suppress(OSError):
                sink.shutdown(socket.SHUT_WR if origin is near else socket.SHUT_RDWR)

        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self.target)) as far:
            source = near.getpeername()[0]
            for each in (near, far):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            answers = threading.Thread(target=pump, args=(far, near), daemon=True)
            answers.start()
            pump(near, far)
            answers.join(5)
        self._sockets.discard(near)


class Network:
    """The shapes between named hosts. A shape for a set of hosts applies between them and all others."""

    def __init__(self):
        self.names, self.troubles = {}, []

    def link_to(self, name, port):
        def shapes(source):
            source = self.names.get(source, source)
            if source == "127.0.0.1":  # A node that has not said yet which it is
                return []
            return [shape for hosts, shape in list(self.troubles) if (source in hosts) != (name in hosts)]

        return Link(port, shapes)
