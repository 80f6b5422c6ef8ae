"""Sorts IP packets into flows, and gathers what names each flow's server.

Once a flow's names are known, its packets need only be counted, which takes one lookup.
"""

import math
import struct
from collections import defaultdict

from pfdf.packets.capture import copies
from pfdf.packets.capture.flow import CapturedFlow, End, Stream, Viewpoint
from pfdf.packets.capture.ip import IpPacket
from pfdf.packets.naming.dns import DnsStream, read_answer
from pfdf.packets.naming.lookups import Lookups
from pfdf.packets.naming.opening import Opening
from pfdf.packets.naming.packet import SYN, TCP, UDP, Packet, parse_transport

_PROTOCOLS_WITH_PORTS = frozenset({TCP, UDP, 33, 132})  # The last two are DCCP and SCTP.
_PORTS = struct.Struct("!HH")
_DNS_PORT = 53
_TCP_FLAGS_AT = 13
_FIN_OR_RESET = 0x01 | 0x04
_OPENING_OR_CLOSING = SYN | _FIN_OR_RESET
_UDP_PAYLOAD_AT = 8
_QUIC_LONG_HEADER = 0xC0  # The first byte of a handshake packet is at least this.

_StreamKey = tuple[Viewpoint, int, bytes, bytes]  # with the protocol, the addresses and the ports


class FlowTable:
    """The flows of a capture, while it is being read."""

    def __init__(self) -> None:
        self._flows: list[CapturedFlow] = []
        self._streams: list[Stream] = []
        self._current_flows: dict[tuple[int, frozenset[End]], CapturedFlow] = {}
        """The latest flow of each protocol between each two ends."""
        self._current_streams: dict[_StreamKey, Stream] = {}
        self._stream_keys = defaultdict[CapturedFlow, list[_StreamKey]](list)
        self._copy_finder = copies.CopyFinder()
        self._lookups = Lookups()
        self._awaiting_lookup = defaultdict[bytes, list[CapturedFlow]](list)
        """The flows that no DNS answer has named, by the addresses that may be their server's."""

    def count_only(self, key: _StreamKey, size: int) -> bool:
        """Count a packet that neither opens nor closes a connection. Return False if `add` must be given it instead."""
        stream = self._current_streams.get(key)
        if stream is None or stream.flow.wants_packets or stream.packets < self._copy_finder.packets_to_compare:
            return False
        stream.packets += 1
        stream.bytes += size
        return True

    def add(self, packet: IpPacket, viewpoint: Viewpoint) -> None:
        """Count any packet, and learn from it what there is to learn."""
        protocol = packet.protocol
        payload = packet.payload
        ports = payload[:4] if protocol in _PROTOCOLS_WITH_PORTS else b""
        key = (viewpoint, protocol, packet.addresses, ports)
        stream = self._current_streams.get(key) or self._add_stream(key, packet, viewpoint)

        if protocol == TCP:
            if len(payload) > _TCP_FLAGS_AT and payload[_TCP_FLAGS_AT] & _OPENING_OR_CLOSING:
                stream = self._follow_connection(key, stream, packet)
        elif protocol == UDP and len(payload) > _UDP_PAYLOAD_AT and payload[_UDP_PAYLOAD_AT] >= _QUIC_LONG_HEADER:
            stream = self._follow_connection(key, stream, packet)

        if stream.packets < self._copy_finder.packets_to_compare:
            self._copy_finder.compare(stream, packet)
        stream.packets += packet.count
        stream.bytes += packet.size
        if stream.flow.wants_packets and not stream.is_repetition:
            self._read_names(stream, packet)

    def finish(self) -> list[CapturedFlow]:
        """Add up and return the flows. Those that are only copies of others are left out."""
        for stream in self._streams:
            if copies.counts(stream):
                stream.flow.packets += stream.packets
                stream.flow.bytes += stream.bytes
        return [flow for flow in self._flows if flow.packets]

    def _add_stream(self, key: _StreamKey, packet: IpPacket, viewpoint: Viewpoint) -> Stream:
        has_ports = packet.protocol in _PROTOCOLS_WITH_PORTS and len(packet.payload) >= _PORTS.size
        source_port, destination_port = _PORTS.unpack_from(packet.payload) if has_ports else (None, None)
        source = End(packet.source, source_port)
        destination = End(packet.destination, destination_port)

        flow_key = (packet.protocol, frozenset((source, destination)))
        flow = self._current_flows.get(flow_key)
        if flow is None:
            flow = CapturedFlow(len(self._flows), source, destination, packet.protocol)
            self._flows.append(flow)
            self._current_flows[flow_key] = flow
        stream = Stream(flow, viewpoint, source, destination)
        self._streams.append(stream)
        self._current_streams[key] = stream
        self._stream_keys[flow].append(key)
        return stream

    def _follow_connection(self, key: _StreamKey, stream: Stream, packet: IpPacket) -> Stream:
        """Take a packet that may open or close a connection. Return its stream, which is new if its connection is."""
        segment = _transport_of(stream, packet)
        if segment is None:
            return stream
        old_flow = stream.flow
        is_new = _is_new_tcp_connection if packet.protocol == TCP else _is_new_quic_connection
        has_earlier_packets = stream.packets > 0 or len(self._stream_keys[old_flow]) > 1
        if has_earlier_packets and is_new(old_flow, segment):
            self._end_flow(old_flow)
            stream = self._add_stream(key, packet, stream.viewpoint)
            stream.flow.opening = old_flow.next_opening or stream.flow.opening
        if segment.tcp_flags & SYN and stream.flow.first_syn is None:
            stream.flow.first_syn = segment
        if segment.tcp_flags & _FIN_OR_RESET:
            stream.flow.is_closed = True
        return stream

    def _end_flow(self, flow: CapturedFlow) -> None:
        """Let later packets between a flow's ends begin a new flow."""
        del self._current_flows[flow.protocol, frozenset((flow.first_sender, flow.first_receiver))]
        for key in self._stream_keys.pop(flow):
            del self._current_streams[key]

    def _read_names(self, stream: Stream, packet: IpPacket) -> None:
        flow = stream.flow
        segment = _transport_of(stream, packet)
        is_dns = _DNS_PORT in (stream.source.port, stream.destination.port)
        if segment and not flow.opening.is_complete:
            flow.opening.read(segment)
        if flow.wants_lookup:
            self._find_lookups(flow)
        if segment and segment.source_port == _DNS_PORT:
            self._learn_from_dns(flow, segment)
        has_opening = flow.protocol in (TCP, UDP) and not flow.opening.is_complete
        flow.wants_packets = has_opening or is_dns or flow.wants_lookup

    def _find_lookups(self, flow: CapturedFlow) -> None:
        """Give a flow the DNS answers that have led to its server so far. Without any, it waits for one."""
        flow.wants_lookup = False
        called_end = flow.called_end()
        servers = [called_end] if called_end else [flow.first_receiver, flow.first_sender]
        for server in servers:
            known_names = self._lookups.known_names(flow.other_end(server).address, server.address)
            if known_names.own or known_names.others:
                flow.known_names = known_names
                flow.looked_up_end = server
                return
        for server in servers:
            self._awaiting_lookup[server.address].append(flow)

    def _learn_from_dns(self, flow: CapturedFlow, segment: Packet) -> None:
        messages = [segment.payload]
        if segment.protocol == TCP:
            flow.dns_stream = flow.dns_stream or DnsStream()
            messages = flow.dns_stream.read(segment)
        for lookup in filter(None, map(read_answer, messages)):
            for address in lookup.addresses:
                # Applications use an address long after its time is over, so it counts until the capture ends.
                self._lookups.remember(segment.destination, lookup.names, address, until=math.inf)
                for waiting_flow in self._awaiting_lookup.pop(address, ()):
                    waiting_flow.wants_lookup = waiting_flow.looked_up_end is None
                    waiting_flow.wants_packets = True


def _transport_of(stream: Stream, packet: IpPacket) -> Packet | None:
    """Parse a packet's TCP or UDP header. Return None if it has none, or too little of it was captured."""
    try:
        return parse_transport(stream.source.address, stream.destination.address, packet.protocol, packet.payload)
    except struct.error:
        return None


def _is_new_tcp_connection(flow: CapturedFlow, segment: Packet) -> bool:
    """Whether a segment opens another connection on a flow's ports. A SYN that is sent again does not."""
    if not segment.opens_connection:
        return False
    syn = flow.first_syn
    if syn is None or flow.is_closed:
        return True
    is_from_same_end = (syn.source, syn.source_port) == (segment.source, segment.source_port)
    return is_from_same_end and syn.sequence != segment.sequence


def _is_new_quic_connection(flow: CapturedFlow, datagram: Packet) -> bool:
    """Whether a datagram completes a handshake that states another name than its flow did. UDP has no other sign."""
    may_be_from_client = flow.opening.client in (None, (datagram.source, datagram.source_port))
    if not flow.opening.is_complete or not may_be_from_client:
        return False
    opening = flow.next_opening or Opening()
    opening.read(datagram)
    new_names = opening.evidence.server_names
    if new_names and new_names != flow.opening.evidence.server_names:
        flow.next_opening = opening
        return True
    flow.next_opening = None if opening.is_complete else opening
    return False
