"""`pfdf enforce` between three network namespaces."""

import os
import random
import shutil
import socket
import threading
import time
from functools import partial
from ipaddress import ip_network
from itertools import count

from benchmarks.check import azure_tags
from benchmarks.connections import judging
from benchmarks.rig import LOAD_CORE, SERVER_CORE
from tests.support.captures import PHONE, udp
from tests.support.namespaces import Enforcing, Network, read_metrics
from tests.support.official import missing
from tests.support.server import application, eventually, free_port, pfd

SERVER_COUNT = 1000
PACKETS_EACH_WAY = 100
"""For each server, in one measurement of small packets."""

# Any host with NAT or a stateful firewall pays for connection tracking already.
TRACKING_ALONE = """nft -f - <<'END'
table inet tracking {
    chain forward { type filter hook forward priority 0; ct state established accept; }
}
END"""


def run(rig):
    if line := missing("PFDF_SAMPLES"):
        print(f"  Skipped: {line}")
        return
    if os.geteuid() or not all(map(shutil.which, ("nft", "ip"))):
        print("  Skipped: this needs root, nft and ip")
        return
    os.sched_setaffinity(0, {SERVER_CORE, LOAD_CORE})
    rig.callback(os.sched_setaffinity, 0, {LOAD_CORE})
    enforcing(rig)
    judging(rig)


def enforcing(rig):
    bare = rig.enter_context(Network())
    tracking = rig.enter_context(Network())
    tracking.upf.run(TRACKING_ALONE)
    network = rig.enter_context(Network())
    network.echo(*(f"198.51.100.{number}" for number in range(1, 50)))
    network.resolver()
    network.watch_marks()
    server = rig.server()
    probe = Probe(network, server)
    port = free_port()
    arguments = ["--mark", "probe=7", "--interval", 2, "--metrics", port]

    with Enforcing(server.url, rig.path(), *arguments) as running:
        reacting(rig, "one application", 1, running, probe)

    tags = azure_tags()
    for at in range(0, len(tags), 500):
        server.provision(*tags[at : at + 500])
    network.upf.run("nft delete table inet pfdf")
    with Enforcing(server.url, rig.path(), *arguments) as running:
        reacting(rig, "Azure's tags", 1 + len(tags), running, probe)
        rules = [rule for tag in tags for rule in tag["pfds"]["p"]["flowDescriptions"]]
        print(f"  Azure has {len(tags):,} tags with {len(rules):,} prefixes.")
        network.upf.run("nft delete table inet probe")
        prefixes = [ip_network(rule.split()[4]) for rule in rules if "." in rule]
        forwarding(rig, {"no table": bare, "tracking alone": tracking, "Azure's tags": network}, prefixes, port)
    server.stop()


class Probe:
    """An application that gains a new address on demand. Each method returns the seconds until that has the mark."""

    def __init__(self, network, server):
        self._network = network
        self._server = server
        self._names = pfd(domainNames=["*.probe.example"])
        _, self._link = server.add(self._names, app_id="probe")
        self._addresses = (f"198.51.100.{number}" for number in count(1))

    def write(self):
        address = next(self._addresses)
        flow = pfd("flow", flowDescriptions=[f"permit out ip from {address} to assigned"])
        self._server.expect(200, "PUT", self._link, application("probe", self._names, flow))
        return self._seconds_until_marked(address)

    def answer(self):
        address = next(self._addresses)
        self._network.look_up("a.probe.example", address)
        return self._seconds_until_marked(address)

    def _seconds_until_marked(self, address):
        began = time.monotonic()
        eventually(lambda: self._network.marks(address) == {7})
        return time.monotonic() - began


def reacting(rig, catalogue, application_count, running, probe):
    """Call it as soon as `running` is started."""
    began = time.monotonic()
    running.until(lambda: running.said.count('"enforced"') >= application_count, 120)
    rig.show(f"{catalogue}: from the start of enforce until all is loaded", time.monotonic() - began, "s")
    times = rig.medians({"write": probe.write, "answer": probe.answer}, 7)
    rig.show(f"{catalogue}: from an acknowledged write to a marked packet", times["write"] * 1000, "ms")
    rig.judge("the worst of seven, in seconds", max(each["write"] for each in times.rounds), at_most=1)
    rig.show(f"{catalogue}: from a DNS answer to a marked packet", times["answer"] * 1000, "ms")


def forwarding(rig, networks, prefixes, metrics_port):
    """The packets have Azure's addresses, but end in the server's namespace, which has no way out."""
    chance = random.Random(1)
    addresses = [str(each[chance.randrange(each.num_addresses)]) for each in chance.sample(prefixes, SERVER_COUNT)]
    addresses = list(dict.fromkeys(addresses))  # Tags overlap.
    uplink = [udp((PHONE, 9), (address, 443), bytes(36)) for address in addresses]
    downlink = [udp((address, 443), (PHONE, 9), bytes(36)) for address in addresses]
    packet_count = 2 * len(addresses) * PACKETS_EACH_WAY

    def exchange(network, times):
        network.inject(network.phone, uplink, times)
        network.inject(network.server, downlink, times)

    def small(network):
        began = time.monotonic()
        exchange(network, PACKETS_EACH_WAY)
        return packet_count / (time.monotonic() - began)

    def total(name):
        return read_metrics(metrics_port).total(name)

    # Establish the connections. UDP that has gone to and fro is remembered for 30 seconds at least.
    verdicts = total("verdicts_total")
    for network in networks.values():
        network.server.run(f"ip addr add {addresses[0]}/32 dev lo")
        exchange(network, 1)
        exchange(network, 1)
    eventually(lambda: total("verdicts_total") >= verdicts + len(addresses))
    counted = total("packets_total")
    small(networks["Azure's tags"])
    eventually(lambda: total("packets_total") >= counted + packet_count, what=lambda: "not all were counted")

    for name, unit, measure in (
        ("established packets of 64 bytes", "a second", small),
        ("one TCP stream", "Mbit/s", partial(stream, addresses[0])),
    ):
        rates = rig.medians({which: partial(measure, network) for which, network in networks.items()})
        for which, rate in rates.items():
            rig.show(f"forwarding {name}: {which}", rate, unit)
        rig.compare(f"{name}: with the tags / with no table", rates, "Azure's tags", "no table", at_least=0.8)
        rig.compare(f"{name}: with the tags / tracking alone", rates, "Azure's tags", "tracking alone", at_least=0.8)


def stream(address, network, size=1 << 30):
    def send(listener):
        with listener.accept()[0] as peer:
            for _ in range(size // len(chunk)):
                peer.sendall(chunk)

    chunk, room = bytes(1 << 20), bytearray(1 << 20)
    with network.server.socket() as listener, network.phone.socket() as client:
        listener.bind((address, 0))
        listener.listen()
        (thread := threading.Thread(target=send, args=[listener])).start()
        client.connect(listener.getsockname())
        began = time.monotonic()
        while client.recv_into(room, 0, socket.MSG_WAITALL):
            pass
        thread.join()
    return 8 * size / 1e6 / (time.monotonic() - began)
