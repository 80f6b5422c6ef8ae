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
from benchmarks.rig import LOAD_CORE, SERVER_CORE
from pfdf.packets import netlink
from pfdf.packets.ruleset import counters_of
from tests.support.captures import PHONE, udp
from tests.support.namespaces import Enforcing, Network
from tests.support.official import missing
from tests.support.server import application, pfd


def run(rig):
    if line := missing("PFDF_SAMPLES"):
        return print(f"  Skipped: {line}")
    if os.geteuid() or not all(map(shutil.which, ("nft", "ip"))):
        return print("  Skipped: this needs root, nft and ip")
    os.sched_setaffinity(0, {SERVER_CORE, LOAD_CORE})
    rig.callback(os.sched_setaffinity, 0, {LOAD_CORE})
    return enforcing(rig)


def enforcing(rig):
    bare, network = rig.enter_context(Network()), rig.enter_context(Network())
    server, tags, numbers = rig.server(), azure_tags(), count(1)
    _, link = server.add(pfd(domainNames=["*.probe.example"]), app_id="probe")
    network.echo(*(f"198.51.100.{n}" for n in range(1, 50)))
    network.resolver()
    network.watch_marks()

    def until_marked(running, began, address):
        running.until(lambda: network.marks(address) == {7})
        return time.monotonic() - began

    def write(running):
        address = f"198.51.100.{next(numbers)}"
        flow = pfd("flow", flowDescriptions=[f"permit out ip from {address} to assigned"])
        server.expect(200, "PUT", link, application("probe", pfd(domainNames=["*.probe.example"]), flow))
        return until_marked(running, time.monotonic(), address)

    def answer(running):
        network.look_up("a.probe.example", address := f"198.51.100.{next(numbers)}")
        return until_marked(running, time.monotonic(), address)

    for keys, catalogue in ((["probe"], "one application"), ([each["externalAppId"] for each in tags], "Azure's tags")):
        for at in range(0, len(tags), 500) if len(keys) > 1 else ():
            server.provision(*tags[at : at + 500])
        network.upf.run("nft add table inet pfdf; nft delete table inet pfdf")
        began = time.monotonic()
        with Enforcing(server.url, rig.path(), "--mark", "probe=7", "--interval", 2) as running:
            running.until(
                lambda keys=keys: {counters_of(key)[0] for key in keys} <= netlink.counters("pfdf").keys(), 120
            )
            rig.show(f"{catalogue}: from the start of enforce until all is loaded", time.monotonic() - began, "s")
            times = rig.medians({"write": partial(write, running), "answer": partial(answer, running)}, 7)
            worst = max(each["write"] for each in times.rounds)
            rig.show(f"{catalogue}: from an acknowledged write to a marked packet", times["write"] * 1000, "ms")
            rig.judge("the worst of seven, in seconds", worst, at_most=1)
            rig.show(f"{catalogue}: from a DNS answer to a marked packet", times["answer"] * 1000, "ms")
    rules = [rule.split()[4] for each in tags for rule in each["pfds"]["p"]["flowDescriptions"]]
    print(f"  Azure has {len(tags):,} tags with {len(rules):,} prefixes.")
    network.upf.run("nft delete table inet probe")
    server.stop()
    forwarding(rig, bare, network, [ip_network(each) for each in rules if "." in each])


def forwarding(rig, bare, loaded, prefixes):
    """The packets have Azure's addresses, but end in the server's namespace, which has no way out."""
    chance = random.Random(1)
    addresses = [str(each[chance.randrange(each.num_addresses)]) for each in chance.sample(prefixes, 1000)]
    up, down = ([udp(*((PHONE, 9), (each, 443))[::way], bytes(36)) for each in addresses] for way in (1, -1))
    for each in (bare, loaded):
        each.server.run(f"ip addr add {addresses[0]}/32 dev lo")

    def small(network):
        began = time.monotonic()
        network.inject(network.phone, up, 100)
        network.inject(network.server, down, 100)
        return 200_000 / (time.monotonic() - began)

    def counted():
        return sum(packets for packets, _ in netlink.counters("pfdf").values())

    before = counted()
    small(loaded)
    assert counted() - before >= 200_000, "not all were forwarded and counted"
    for name, unit, measure in (
        ("packets of 64 bytes with 1,000 servers", "a second", small),
        ("one TCP stream", "Mbit/s", partial(stream, addresses[0])),
    ):
        rates = rig.medians({"no table": partial(measure, bare), "Azure's tags": partial(measure, loaded)})
        for which, rate in rates.items():
            rig.show(f"forwarding {name}: {which}", rate, unit)
        rig.compare(f"{name}: with the tags / with no table", rates, "Azure's tags", "no table", at_least=0.8)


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
