"""The message format in which netfilter talks to programs (linux/netlink.h and linux/netfilter/nfnetlink.h).

A message has a header and a list of attributes. An attribute has a type and a value, which may be such a list again.
The libraries for netlink decode every attribute into objects, which is too slow for a thousand connections a second.
"""

import os
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

ACKNOWLEDGE = 0x4
DUMP = 0x300
MAX_DATAGRAM_BYTES = 1 << 17

_NETFILTER = 12
_REQUEST = 0x1
_ERROR = 2  # With the code 0, it is an acknowledgement.
_DONE = 3
_NESTED = 0x8000
_TYPE_BITS = 0x3FFF
_TIMEOUT_SECONDS = 30

_HEADER = struct.Struct("IHHII")  # length, type, flags, sequence number, sender
_NETFILTER_HEADER = struct.Struct("!BxH")  # address family, resource
_ERROR_CODE = struct.Struct("i")
_ATTRIBUTE_HEADER = struct.Struct("HH")  # length, type

Attributes = dict[int, bytes]
"""Values by type."""


class NetlinkMessage(NamedTuple):
    """One message from the kernel."""

    kind: int
    attributes: Attributes


def open_socket() -> socket.socket:
    """Open a socket to netfilter in this network namespace."""
    channel = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETFILTER)
    channel.settimeout(_TIMEOUT_SECONDS)
    return channel


def request(kind: int, attributes: bytes, *, flags: int = 0, family: int = 0, resource: int = 0) -> bytes:
    """Make a message for the kernel."""
    body = _NETFILTER_HEADER.pack(family, resource) + attributes
    return _HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | flags, 0, 0) + body


def attribute(kind: int, value: bytes) -> bytes:
    """Make one attribute. It is padded to a multiple of four bytes."""
    return _ATTRIBUTE_HEADER.pack(_ATTRIBUTE_HEADER.size + len(value), kind) + value + bytes(-len(value) % 4)


def nested(kind: int, *attributes: bytes) -> bytes:
    """Make an attribute that holds others."""
    return attribute(kind | _NESTED, b"".join(attributes))


def text_attribute(kind: int, text: str) -> bytes:
    """Make an attribute that holds a name."""
    return attribute(kind, text.encode() + b"\0")


def text_of(value: bytes) -> str:
    """Read an attribute that holds a name."""
    return value.rstrip(b"\0").decode(errors="replace")


def dump(message: bytes) -> Iterator[Attributes]:
    """Send a request with the flag DUMP, and yield its answer's messages. The kernel makes them as they are read."""
    with open_socket() as channel:
        channel.send(message)
        while True:
            for kind, attributes in parse_messages(channel.recv(MAX_DATAGRAM_BYTES)):
                if kind == _DONE:
                    return
                yield attributes


def parse_messages(datagram: bytes) -> list[NetlinkMessage]:
    """Split a datagram into messages. Raise OSError if one reports an error."""
    messages = []
    start = 0
    while start < len(datagram):
        length, kind, _flags, _sequence, _sender = _HEADER.unpack_from(datagram, start)
        body = datagram[start + _HEADER.size : start + length]
        if kind == _ERROR:
            (code,) = _ERROR_CODE.unpack_from(body)
            if code:
                raise OSError(-code, os.strerror(-code))
        elif kind == _DONE:
            messages.append(NetlinkMessage(kind, {}))
        else:
            messages.append(NetlinkMessage(kind, parse_attributes(body[_NETFILTER_HEADER.size :])))
        start += length + -length % 4
    return messages


def parse_attributes(data: bytes) -> Attributes:
    """Read a list of attributes whose types all differ."""
    return dict(each_attribute(data))


def each_attribute(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the value of each attribute in a list."""
    start = 0
    while start < len(data):
        length, kind = _ATTRIBUTE_HEADER.unpack_from(data, start)
        yield kind & _TYPE_BITS, data[start + _ATTRIBUTE_HEADER.size : start + length]
        start += length + -length % 4
