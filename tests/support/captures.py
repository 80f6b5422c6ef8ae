"""Builds packets and capture files. `python -m tests.support.captures` writes examples/phone.pcap."""

import struct
from ipaddress import ip_address

import dns.message
import dns.rrset

from tests.support.checkout import ROOT

PHONE, PHONE6, RESOLVER = "10.45.0.2", "fd45::2", "198.51.100.53"


def ip(source, destination, protocol, payload, ident=0, offset=0, more=False):
    ends = ip_address(source).packed + ip_address(destination).packed
    if len(ends) == 32:
        if offset or more:
            protocol, payload = 44, struct.pack("!BxHI", protocol, offset | more, ident) + payload
        return struct.pack("!IHBB", 6 << 28, len(payload), protocol, 64) + ends + payload
    head = struct.pack("!BxHHHBB", 0x45, 20 + len(payload), ident, offset // 8 | more << 13, 64, protocol)
    total = sum(struct.unpack("!9H", head + ends))
    return head + struct.pack("!H", -total % 0xFFFF) + ends + payload


def datagram(source_port, destination_port, payload):
    return struct.pack("!4H", source_port, destination_port, 8 + len(payload), 0) + payload


def udp(source, destination, payload=b""):
    """Each end is an address and a port."""
    return ip(source[0], destination[0], 17, datagram(source[1], destination[1], payload))


def tcp(source, destination, payload=b"", flags=0x18, sequence=1):
    head = struct.pack("!HHIIBBH4x", source[1], destination[1], sequence, 1, 0x50, flags, 65535)
    return ip(source[0], destination[0], 6, head + payload)


def tunnelled(packet):
    """The UDP datagram that carries it on N3, with a PDU session container."""
    return datagram(2152, 2152, struct.pack("!BBHI3xB4B", 0x34, 255, len(packet) + 8, 1, 0x85, 1, 0x10, 9, 0) + packet)


def on_n3(packet):
    return ip("172.16.0.1", "172.16.0.2", 17, tunnelled(packet))


def fragments(source, destination, protocol, payload, size=1000):
    starts = range(0, len(payload), size)
    return [ip(source, destination, protocol, payload[at:][:size], 7, at, at != starts[-1]) for at in starts]


def sized(width, content):
    return len(content).to_bytes(width) + content


def record(kind, body):
    return b"\x16\x03\x03" + sized(2, bytes([kind]) + sized(3, body))


def hello(name):
    extension = b"\0\0" + sized(2, sized(2, b"\0" + sized(2, name.encode())))
    return record(1, b"\x03\x03" + bytes(33) + sized(2, b"\xc0\x2f") + b"\x01\x00" + sized(2, extension))


def certificates(*ders):
    chosen = record(2, b"\x03\x03" + bytes(33) + b"\xc0\x2f\x00")
    return chosen + record(11, sized(3, b"".join(sized(3, der) for der in ders)))


def get(host, path):
    return f"GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode()


def answer_to(query, *values, ttl=60):
    """Each value is an alias of the one before, or an address of the last name."""
    answer, name = dns.message.make_response(query), query.question[0].name
    for value in values:
        kind = "AAAA" if ":" in value else "A" if value[0].isdigit() else "CNAME"
        answer.answer.append(dns.rrset.from_text(name, ttl, "IN", kind, value + "." * (kind == "CNAME")))
        name = f"{value}." if kind == "CNAME" else name
    return answer


def lookup(name, *values):
    query = dns.message.make_query(name, "AAAA" if ":" in values[-1] else "A", id=1)
    phone, resolver = (PHONE, 5300), (RESOLVER, 53)
    return [udp(phone, resolver, query.to_wire()), udp(resolver, phone, answer_to(query, *values).to_wire())]


def connection(phone, server, *payloads):
    """A handshake, and then the payloads. One in a list comes from the server."""
    packets, sent = [tcp(phone, server, flags=2, sequence=0), tcp(server, phone, flags=0x12, sequence=0)], [1, 1]
    for payload in payloads:
        is_down = isinstance(payload, list)
        data = payload[0] if is_down else payload
        packets.append(tcp(*((server, phone) if is_down else (phone, server)), data, sequence=sent[is_down]))
        sent[is_down] += len(data)
    return packets


def frame(packet, to=bytes(6)):
    return to + b"\x02\0\0\0\0\x01" + (b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\0") + packet


def pcap(packets):
    """A pcap file with these IP packets on Ethernet."""
    return pcap_of_frames(map(frame, packets))


def pcap_of_frames(frames, link_type=1, byte_order="<", magic=0xA1B2C3D4):
    parts = [struct.pack(byte_order + "IHH4I", magic, 2, 4, 0, 0, 65535, link_type)]
    for number, data in enumerate(frames):
        seconds, hundredths = divmod(number, 100)
        parts.append(struct.pack(byte_order + "4I", 1_790_000_000 + seconds, hundredths * 10_000, len(data), len(data)))
        parts.append(data)
    return b"".join(parts)


def pcapng_block(block_type, body, byte_order="<"):
    body += bytes(-len(body) % 4)
    length = struct.pack(byte_order + "I", len(body) + 12)
    return struct.pack(byte_order + "I", block_type) + length + body + length


def pcapng_section(link_types, frames, byte_order="<"):
    """A section with one interface for each link type. Each frame is the number of its interface, and its bytes."""
    blocks = [(0x0A0D0D0A, struct.pack(byte_order + "IHHq", 0x1A2B3C4D, 1, 0, -1))]
    for link_type in link_types:
        blocks.append((1, struct.pack(byte_order + "HxxI", link_type, 0)))
    for interface, data in frames:
        blocks.append((6, struct.pack(byte_order + "I8xII", interface, len(data), len(data)) + data))
    return b"".join(pcapng_block(block_type, body, byte_order) for block_type, body in blocks)


def example():
    """A made-up phone on N3. All names and addresses are reserved for documentation."""
    data, voice = [b"\x17\x03\x03" + sized(2, bytes(1200))], ((PHONE, 50000), ("203.0.113.200", 8801))
    packets = lookup("eu.video.example.com", "198.51.100.20")
    packets += connection((PHONE, 40001), ("198.51.100.20", 443), hello("eu.video.example.com"), *[data] * 14)
    packets += connection((PHONE, 40002), ("198.51.100.30", 443), hello("school.example.org"), *[data] * 4)
    packets += connection((PHONE, 40003), ("198.51.100.40", 443), hello("games.example.net"), *[data] * 6)
    packets += lookup("talk.example.net", voice[1][0])
    packets += [udp(*voice[:: (-1) ** n], bytes(160)) for n in range(10)]
    return pcap(map(on_n3, packets))


if __name__ == "__main__":
    (ROOT / "examples" / "phone.pcap").write_bytes(example())
