"""What we ask of netfilter directly: packets that a rule logs, counters, and whether a chain has rules.

nft can list the last two, but first reads every map of the table, which takes a second with a large catalogue.
"""

import os
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

_NETFILTER, _SO_RCVBUFFORCE = 12, 33
_REQUEST, _ACK, _DUMP, _ERROR, _DONE = 0x1, 0x4, 0x300, 2, 3
_LOGGED, _LOG_CONFIG, _LOG_PAYLOAD, _LOG_PREFIX = 0x400, 0x401, 9, 10  # linux/netfilter/nfnetlink_log.h
_GET_RULE, _GET_OBJECT, _INET, _COUNTER = 0xA07, 0xA13, 1, 1  # linux/netfilter/nf_tables.h
_TABLE, _NAME, _TYPE, _DATA, _BYTES, _PACKETS = 1, 2, 3, 4, 1, 2


def open_log(group: int) -> socket.socket:
    channel = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETFILTER)
    try:
        bind, whole_packets = _attribute(1, b"\x01"), _attribute(2, struct.pack("!IBx", 0xFFFF, 2))
        channel.send(_request(_LOG_CONFIG, _ACK, 0, group, bind + whole_packets))
        list(_messages(channel.recv(1 << 17)))
    except OSError:
        channel.close()
        raise
    with suppress(OSError):
        channel.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 23)
    channel.setblocking(False)
    return channel


def logged(datagram: bytes) -> Iterator[tuple[str, bytes]]:
    """The prefix of each rule, and the IP packet."""
    for kind, attributes in _messages(datagram):
        if kind == _LOGGED:
            yield attributes.get(_LOG_PREFIX, b"").rstrip(b"\0").decode(errors="replace"), attributes[_LOG_PAYLOAD]


def counters(table: str) -> dict[str, tuple[int, int]]:
    """Packets and bytes by name."""
    found: dict[str, tuple[int, int]] = {}
    for attributes in _dump(_GET_OBJECT, table, _attribute(_TYPE, _COUNTER.to_bytes(4))):
        data = _attributes(attributes[_DATA])
        found[attributes[_NAME][:-1].decode()] = int.from_bytes(data[_PACKETS]), int.from_bytes(data[_BYTES])
    return found


def has_rules(table: str, chain: str) -> bool:
    return bool(list(_dump(_GET_RULE, table, _attribute(_NAME, chain.encode() + b"\0"))))


def _dump(what: int, table: str, narrowing: bytes) -> Iterator[dict[int, bytes]]:
    """From a table of the family inet."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETFILTER) as channel:
        channel.settimeout(30)
        channel.send(_request(what, _DUMP, _INET, 0, _attribute(_TABLE, table.encode() + b"\0") + narrowing))
        while True:
            for kind, attributes in _messages(channel.recv(1 << 17)):
                if kind == _DONE:
                    return
                yield attributes


def _request(kind: int, flags: int, family: int, resource: int, attributes: bytes) -> bytes:
    header = struct.pack("IHHII", 20 + len(attributes), kind, _REQUEST | flags, 0, 0)
    return header + struct.pack("!BxH", family, resource) + attributes


def _attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


def _messages(data: bytes) -> Iterator[tuple[int, dict[int, bytes]]]:
    at = 0
    while at < len(data):
        length, kind, code = struct.unpack_from("IH10xi", data, at)
        if kind == _ERROR and code:
            raise OSError(-code, os.strerror(-code))
        yield kind, _attributes(data[at + 20 : at + length]) if kind > _DONE else {}
        at += length + -length % 4


def _attributes(data: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at < len(data):
        length, kind = struct.unpack_from("HH", data, at)
        found[kind & 0x3FFF] = data[at + 4 : at + length]
        at += length + -length % 4
    return found
