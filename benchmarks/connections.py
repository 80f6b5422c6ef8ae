"""How fast `pfdf enforce` judges new connections, and what a flood of them does. A part of the suite `packets`."""

import socket
import ssl
import statistics
import time
from contextlib import suppress
from typing import NamedTuple

from tests.support.captures import PHONE, frame, tcp
from tests.support.namespaces import UPF_MAC, Enforcing, Network, read_metrics
from tests.support.server import eventually, free_port, megabytes, pfd

NAME = "c000000.video.example"
"""Each connection gets its own number in place of the zeros, so that no cache of names helps."""
APPLICATION_DATA = b"\x17\x03\x03\x00\x10" + bytes(16)
PORTS_FOR_EACH_SERVER = 50_000
STEADY_RATE = 1000
STEADY_COUNT = 5000
FLOOD_RATE = 10_000
FLOOD_COUNT = 200_000
"""They still fit into the kernel's default table of 262,144 connections."""
MAX_MEGABYTES = 300
"""The process takes about 100 MB at its start, and remembers at most 200,000 connections of under 1 kB each."""

# It counts marked uplink packets, and shows the mark to the server as a DSCP. Made-up packets have no TCP checksum.
WITNESS = """echo 0 > /proc/sys/net/netfilter/nf_conntrack_checksum
nft -f - <<'END'
table inet witness {
    counter marked {}
    chain leaving {
        type filter hook postrouting priority 1000;
        meta mark 7 tcp dport 443 counter name "marked" ip dscp set ef
    }
}
END"""


class Step(NamedTuple):
    """One packet of a made-up connection, as an Ethernet frame."""

    is_uplink: bool
    frame: bytes


def judging(rig):
    network = rig.enter_context(Network())
    server = rig.server()
    server.add(pfd(domainNames=["*.video.example"]), app_id="video")
    port = free_port()
    arguments = ["--mark", "video=7", "--per-ue", "--metrics", port, "--interval", 2]
    with Enforcing(server.url, rig.path(), *arguments, resolver=None) as running:
        running.until(lambda: running.events("enforced", "video"))
        network.upf.run(WITNESS)
        delays = [milliseconds_to_verdict(network, number) for number in range(101)]
        rig.judge("from a ClientHello to a marked packet, median in ms", statistics.median(delays), at_most=20)
        rig.show("the worst of 101", max(delays), "ms")
        steady_arrivals(rig, network, port)
        flood(rig, network, port, running.process.pid)
        rig.show("from a ClientHello to a marked packet, after the flood", milliseconds_to_verdict(network, 0), "ms")
    server.stop()


def client_hello():
    """OpenSSL's real one, for `NAME`."""
    outgoing = ssl.MemoryBIO()
    client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).wrap_bio(ssl.MemoryBIO(), outgoing, server_hostname=NAME)
    with suppress(ssl.SSLWantReadError):
        client.do_handshake()
    return outgoing.read()


def numbered(data, number):
    return data.replace(b"c000000.", b"c%06d." % number)


def milliseconds_to_verdict(network, number):
    """Follow a ClientHello with a small segment every half millisecond, until one arrives with the mark."""
    hello = numbered(client_hello(), number)
    with (
        network.server.socket() as listener,
        network.server.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_TCP) as arrivals,
        network.phone.socket() as client,
    ):
        listener.bind(("198.51.100.1", 443))
        listener.listen()
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.connect(listener.getsockname())
        port = client.getsockname()[1]
        arrivals.setblocking(False)
        began = time.monotonic()
        client.sendall(hello)
        while not has_marked_packet(arrivals, port):
            assert time.monotonic() - began < 10, "no verdict came"
            time.sleep(0.0005)
            client.sendall(APPLICATION_DATA)
        return 1000 * (time.monotonic() - began)


def has_marked_packet(arrivals, source_port):
    with suppress(BlockingIOError):
        while packet := arrivals.recv(100):
            dscp = packet[1] >> 2
            if dscp and int.from_bytes(packet[20:22]) == source_port:
                return True
    return False


def steady_arrivals(rig, network, port):
    """A verdict counts only if a later packet of its connection really leaves with the mark."""
    numbers = range(STEADY_COUNT)
    verdicts = read_metrics(port).total("verdicts_total")
    rate = play(network, opening_steps, numbers, STEADY_RATE)
    with suppress(AssertionError):  # The judgement below reports a loss.
        eventually(lambda: read_metrics(port).total("verdicts_total") >= verdicts + STEADY_COUNT, within=1)
    network.upf.run("nft reset counter inet witness marked")
    play(network, later_steps, numbers, FLOOD_RATE)
    words = network.upf.run("nft list counter inet witness marked").split()
    marked = int(words[words.index("packets") + 1])
    rig.judge("new TLS connections, in thousands a second", rate / 1000, at_least=0.99)
    rig.judge(f"of these {STEADY_COUNT:,}, those without a verdict", STEADY_COUNT - marked, at_most=0)


def flood(rig, network, port, pid):
    before = read_metrics(port)
    rig.show("memory before a flood", megabytes(pid), "MB")
    numbers = range(PORTS_FOR_EACH_SERVER, PORTS_FOR_EACH_SERVER + FLOOD_COUNT)
    rate = play(network, opening_steps, numbers, FLOOD_RATE)
    rig.show(f"a flood of {FLOOD_COUNT:,} new TLS connections", rate, "a second")
    wait_until_idle(port)
    after = read_metrics(port)
    rig.judge("peak memory in MB", megabytes(pid, "VmHWM"), at_most=MAX_MEGABYTES)
    rig.show("connections remembered", after.total("connections"), "")

    accounted_for = 0
    for name in ("verdicts_total", "missed_connections_total", "missed_packets_total"):
        growth = after.total(name) - before.total(name)
        rig.show(f"pfdf_enforce_{name} grew by", growth, "")
        accounted_for += growth
    rig.judge("connections beyond the verdicts and counted misses", max(FLOOD_COUNT - accounted_for, 0), at_most=0)


def wait_until_idle(port):
    """Wait until half a second passes without a verdict."""
    previous = None
    while (verdicts := read_metrics(port).total("verdicts_total")) != previous:
        previous = verdicts
        time.sleep(0.5)


def opening_steps(ue, server):
    """A handshake, a ClientHello, and the server's first encrypted record."""
    return [
        step(tcp(ue, server, flags=0x02, sequence=0), is_uplink=True),
        step(tcp(server, ue, flags=0x12, sequence=0), is_uplink=False),
        step(tcp(ue, server, flags=0x10), is_uplink=True),
        step(tcp(ue, server, client_hello()), is_uplink=True),
        step(tcp(server, ue, APPLICATION_DATA), is_uplink=False),
    ]


def later_steps(ue, server):
    return [step(tcp(ue, server, APPLICATION_DATA, sequence=1 + len(client_hello())), is_uplink=True)]


def step(packet, is_uplink):
    return Step(is_uplink, frame(packet, UPF_MAC))


def play(network, make_steps, numbers, rate):
    """Send the steps of one connection for each number, at `rate` connections a second. Return the rate reached.

    The number decides the server's address, the UE's port and the name. Both ends drop these packets: no checksum.
    """
    server_indexes = {number // PORTS_FOR_EACH_SERVER for number in numbers}
    steps = {index: make_steps((PHONE, 0), (f"198.51.100.{10 + index}", 443)) for index in server_indexes}
    with (
        network.phone.socket(socket.AF_PACKET, socket.SOCK_RAW) as uplink,
        network.server.socket(socket.AF_PACKET, socket.SOCK_RAW) as downlink,
    ):
        uplink.bind(("eth0", 0))
        downlink.bind(("eth0", 0))
        began = time.monotonic()
        for sent_count, number in enumerate(numbers):
            if (seconds_early := began + sent_count / rate - time.monotonic()) > 0:
                time.sleep(seconds_early)
            server_index, port_index = divmod(number, PORTS_FOR_EACH_SERVER)
            for each in steps[server_index]:
                wire = uplink if each.is_uplink else downlink
                wire.send(numbered(with_ue_port(each, 10_000 + port_index), number))
        return len(numbers) / (time.monotonic() - began)


def with_ue_port(step, port):
    offset = 34 if step.is_uplink else 36  # Ethernet and IPv4 have 34 bytes. Then come source and destination port.
    return step.frame[:offset] + port.to_bytes(2) + step.frame[offset + 2 :]
