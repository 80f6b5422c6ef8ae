"""Receives the packets that the table's rules copy to us (linux/netfilter/nfnetlink_log.h)."""

import errno
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from pfdf.errors import SetupError
from pfdf.packets.enforcing import netlink
from pfdf.packets.enforcing.layout import LOG_GROUP

_PACKET = 0x400
_CONFIGURE = 0x401
_BIND = netlink.attribute(1, b"\x01")
_COPY_WHOLE_PACKETS = netlink.attribute(2, struct.pack("!IBx", 0xFFFF, 2))
_PAYLOAD = 9
_PREFIX = 10

_SO_RCVBUFFORCE = 33
_SO_MEMINFO = 55
_DROPS_IN_MEMINFO = struct.Struct("32xI")
# It holds a few thousand packets, which is about half a second of a busy UPF. The kernel drops any further copies.
_BUFFER_BYTES = 32_000_000


class LoggedPacket(NamedTuple):
    """An IP packet, and the prefix of the rule that copied it."""

    prefix: str
    data: bytes


class PacketLog:
    """A socket that receives the copies. The packets themselves go on, whether or not anybody reads it."""

    def __init__(self) -> None:
        self.socket = netlink.open_socket()
        try:
            bind = netlink.request(
                _CONFIGURE, _BIND + _COPY_WHOLE_PACKETS, flags=netlink.ACKNOWLEDGE, resource=LOG_GROUP
            )
            self.socket.send(bind)
            netlink.parse_messages(self.socket.recv(netlink.MAX_DATAGRAM_BYTES))
        except OSError as error:
            self.socket.close()
            raise SetupError(f"cannot read packets through netfilter's log group {LOG_GROUP}: {error}") from error
        try:
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
        except PermissionError:  # In a user namespace, net.core.rmem_max is the limit.
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        self.socket.setblocking(False)

    def read(self, max_count: int) -> Iterator[LoggedPacket]:
        """Yield the packets that are waiting, up to about this many."""
        for _ in range(max_count):
            try:
                datagram = self.socket.recv(netlink.MAX_DATAGRAM_BYTES)
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno == errno.ENOBUFS:  # Copies were dropped, which `missed_count` shows.
                    continue
                raise
            for kind, attributes in netlink.parse_messages(datagram):
                if kind == _PACKET and _PAYLOAD in attributes:
                    yield LoggedPacket(netlink.text_of(attributes.get(_PREFIX, b"")), attributes[_PAYLOAD])

    def missed_count(self) -> int:
        """How many copies the kernel has dropped because we did not read them in time."""
        memory_information = self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS_IN_MEMINFO.size)
        count: int = _DROPS_IN_MEMINFO.unpack(memory_information)[0]
        return count

    def close(self) -> None:
        self.socket.close()
