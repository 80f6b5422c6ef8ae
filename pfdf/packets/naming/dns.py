"""Reads the addresses in DNS answers (RFC 1035), over UDP and TCP.

We parse them ourselves because dnspython is too slow here: it builds objects for every name and record. With it,
`pfdf classify` takes about 1.8 times the processor time on a capture that has one lookup for each connection.
"""

import re
import struct
from contextlib import suppress
from typing import NamedTuple

from pfdf.packets.naming.lookups import Lookup
from pfdf.packets.naming.packet import SYN, Packet
from pfdf.packets.naming.stream import ByteReader, CutOffError, TcpStream

_HEADER = struct.Struct("!HHHH4x")  # id, flags, number of questions, number of answers
_RECORD = struct.Struct("!HHIH")  # type, class, TTL, length
_RESPONSE_FLAG = 0x8000
_OPCODE_BITS = 0x7800
_RESPONSE_CODE_BITS = 0x000F
_INTERNET_CLASS = 1
_CNAME = 5
_ADDRESS_BYTES = {1: 4, 28: 16}  # by the type of record: A, AAAA
_SERVICE_TYPES = (64, 65)  # SVCB, HTTPS
_HINT_BYTES = {4: 4, 6: 16}  # by the key of the parameter: ipv4hint, ipv6hint
_POINTER_BITS = 0xC0
_MAX_NAME_STEPS = 128  # A name has at most 127 labels. This also ends a loop of pointers.
_MAX_NAME_CHARACTERS = 253
_MAX_ANSWERS = 256  # that are read of one message, to bound its cost
_MAX_CHAIN = 16  # names; resolvers give up at about this length
_MAX_TTL = 2**31 - 1  # RFC 2181 clause 8: a larger one counts as 0.
_LABEL = re.compile(rb"[A-Za-z0-9_-]{1,63}")  # A label with a dot in it must not pass for two.


class Question(NamedTuple):
    """What a message asks for."""

    name: str
    type: int
    record_class: int


class Record(NamedTuple):
    """One record of the answer section."""

    owner: str
    type: int
    ttl: int
    content: ByteReader
    """At the start of its data, in the message up to the end of that data."""


def read_answer(message: bytes) -> Lookup | None:
    """Return the addresses that an answer gives for the name that was asked for, or None if it gives none.

    Only records on the chain of aliases from that name count, and only those of the type that was asked for.
    """
    try:
        _, flags, _, answer_count = _HEADER.unpack_from(message)
        if flags & (_RESPONSE_FLAG | _OPCODE_BITS | _RESPONSE_CODE_BITS) != _RESPONSE_FLAG:
            return None
        reader = ByteReader(message, _HEADER.size)
        question = _read_question(reader)
        if question.record_class != _INTERNET_CLASS:
            return None
        return _follow_chain(question, _read_records(reader, answer_count))
    except (ValueError, IndexError, struct.error):
        return None


def answers_query(answer: bytes, query: bytes) -> bool:
    """Whether one message is a response to the other, with the same id and question."""
    try:
        answer_id, answer_flags, _, _ = _HEADER.unpack_from(answer)
        query_id, query_flags, _, _ = _HEADER.unpack_from(query)
        if answer_id != query_id or query_flags & _RESPONSE_FLAG or not answer_flags & _RESPONSE_FLAG:
            return False
        if answer_flags & _OPCODE_BITS != query_flags & _OPCODE_BITS:
            return False
        return _read_question(ByteReader(answer, _HEADER.size)) == _read_question(ByteReader(query, _HEADER.size))
    except (ValueError, IndexError, struct.error):
        return False


class DnsStream:
    """The server's side of DNS over TCP, where each message comes after its length. It holds at most one message."""

    def __init__(self) -> None:
        self._stream: TcpStream | None = None

    def read(self, packet: Packet) -> list[bytes]:
        """Return the whole messages that this segment completes. Without a SYN, the first payload begins a message."""
        is_syn = bool(packet.tcp_flags & SYN)
        if not (is_syn or packet.payload):
            return []
        sequence = packet.sequence + 1 if is_syn else packet.sequence
        if self._stream is None or is_syn:
            self._stream = TcpStream(sequence)
        self._stream.add_segment(sequence, packet.payload)
        messages = []
        while (end := 2 + int.from_bytes(self._stream.data[:2])) <= len(self._stream.data):
            messages.append(self._stream.consume(end)[2:])
        return messages


def _read_question(reader: ByteReader) -> Question:
    _, _, question_count, _ = _HEADER.unpack_from(reader.data)
    if question_count != 1:
        raise ValueError("a message must have one question")
    return Question(_read_name(reader), type=reader.number(2), record_class=reader.number(2))


def _read_records(reader: ByteReader, count: int) -> list[Record]:
    """Read the records that are whole. A long answer may be cut off, as in the first of its IP fragments."""
    records = []
    with suppress(CutOffError, IndexError):
        for _ in range(min(count, _MAX_ANSWERS)):
            owner = _read_name(reader)
            record_type, record_class, ttl, length = _RECORD.unpack(reader.take(_RECORD.size))
            start = reader.position
            reader.take(length)
            if record_class == _INTERNET_CLASS:
                content = ByteReader(reader.data[: reader.position], start)
                records.append(Record(owner, record_type, ttl if ttl <= _MAX_TTL else 0, content))
    return records


def _follow_chain(question: Question, records: list[Record]) -> Lookup | None:
    aliases = {record.owner: record for record in records if record.type == _CNAME}
    names = [question.name]
    ttls = []
    while alias := aliases.pop(names[-1], None):
        names.append(_read_name(alias.content))
        ttls.append(alias.ttl)
    addresses = []
    for record in records:
        if record.owner == names[-1] and record.type == question.type:
            addresses += _addresses_in(record)
            ttls.append(record.ttl)
    is_loop = len(set(names)) < len(names)
    if not addresses or not all(names) or is_loop or len(names) > _MAX_CHAIN:
        return None
    return Lookup(tuple(names), list(dict.fromkeys(addresses)), min(ttls))


def _addresses_in(record: Record) -> list[bytes]:
    content = record.content
    if record.type in _SERVICE_TYPES:
        return _address_hints(content)
    address = content.data[content.position :]
    return [address] if len(address) == _ADDRESS_BYTES.get(record.type) else []


def _address_hints(content: ByteReader) -> list[bytes]:
    """Read an HTTPS or SVCB record (RFC 9460 clause 2.2)."""
    priority = content.number(2)
    if priority == 0:  # It is an alias, whose parameters clients ignore.
        return []
    _read_name(content)  # the target
    addresses = []
    while not content.is_at_end:
        key = content.number(2)
        value = ByteReader(content.take(content.number(2)))
        while key in _HINT_BYTES and not value.is_at_end:
            addresses.append(value.take(_HINT_BYTES[key]))
    return addresses


def _read_name(reader: ByteReader) -> str:
    """Read a name, in lower case. The result is empty if it is no host name."""
    message = reader.data
    position = reader.position
    end = None  # of the name where it stands, which is after its first pointer
    labels: list[bytes] = []
    for _ in range(_MAX_NAME_STEPS):
        length = message[position]
        if length == 0:
            reader.position = end or position + 1
            name = b".".join(labels)
            is_host_name = len(name) <= _MAX_NAME_CHARACTERS and all(map(_LABEL.fullmatch, labels))
            return name.decode().lower() if is_host_name else ""
        if length >= _POINTER_BITS:
            end = end or position + 2
            position = (length - _POINTER_BITS) << 8 | message[position + 1]
        else:
            labels.append(message[position + 1 : position + 1 + length])
            position += 1 + length
    raise ValueError("a name is too long")
