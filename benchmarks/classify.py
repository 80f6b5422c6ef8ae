"""`pfdf classify` with a large catalogue, beside tshark printing the fields that would name the same flows."""

import os
import shutil
import subprocess
import sys
import time
from typing import NamedTuple

from benchmarks.rig import LOAD_CORE, SERVER_CORE
from tests.support.captures import PHONE, connection, hello, on_n3, pcap
from tests.support.official import missing, reference_folder
from tests.support.server import PFDF

FLOW_COUNT = 2000
# A `pfdf classify` that is built on this tshark command takes 1.16 times as long as the command alone.
# The target is to be five times as fast as that.
MAX_SHARE_OF_TSHARKS_TIME = 1.16 / 5
TSHARK_FIELDS = """
    ip.len ipv6.plen ip.id ipv6.fraghdr.ident frame.protocols ip.src ip.dst ip.proto ipv6.src ipv6.dst ipv6.nxt
    tcp.flags ip.flags.mf ipv6.fraghdr.more ip.frag_offset ipv6.fraghdr.offset tcp.srcport tcp.dstport udp.srcport
    udp.dstport dccp.srcport dccp.dstport sctp.srcport sctp.dstport tls.handshake.certificate dns.count.answers
    dns.resp.type dns.a dns.aaaa dns.qry.name dns.cname tls.handshake.extensions_server_name
    dtls.handshake.extensions_server_name gquic.tag.sni http.request.full_uri http2.request.full_uri
"""
TSHARK_ANALYSES_TO_SKIP = ("tcp.analyze_sequence_numbers", "tcp.calculate_timestamps", "udp.calculate_timestamps")


class Cost(NamedTuple):
    """What one run of a command took."""

    seconds: float
    peak_megabytes: float


def run(rig):
    if line := missing("PFDF_DOMAIN_LISTS"):
        print(f"  Skipped: {line}")
        return
    if not shutil.which("tshark"):
        print("  Skipped: this needs tshark")
        return
    os.sched_setaffinity(0, {SERVER_CORE, LOAD_CORE})
    rig.callback(os.sched_setaffinity, 0, {LOAD_CORE})
    classify = [*PFDF, "classify", "--catalogue", reference_folder("PFDF_DOMAIN_LISTS"), "--json"]
    capture = write_capture(rig.path(), packets_in_each_flow=100)

    measures = {
        "classify": lambda: cost_of([*classify, capture]).seconds,
        "tshark": lambda: cost_of(tshark_command(capture)).seconds,
    }
    times = rig.medians(measures, 3)
    for name, seconds in times.items():
        rig.show(f"200,000 packets in 2,000 flows on N3: {name}", seconds, "s")
    rig.compare("classify / tshark", times, "classify", "tshark", at_most=round(MAX_SHARE_OF_TSHARKS_TIME, 3))

    longer_capture = write_capture(rig.path(), packets_in_each_flow=400)
    peak = cost_of([*classify, capture]).peak_megabytes
    longer_peak = cost_of([*classify, longer_capture]).peak_megabytes
    rig.show("memory with 200,000 packets", peak, "MB")
    rig.show("memory with 800,000 packets", longer_peak, "MB")
    rig.judge("memory with four times the packets", longer_peak / peak, at_most=1.2)


def write_capture(path, packets_in_each_flow):
    """Write TLS downloads inside GTP-U, of which two in three are from listed sites."""
    download = [[b"\x17\x03\x03\x01\0" + bytes(256)]] * (packets_in_each_flow - 3)
    packets = []
    for number in range(FLOW_COUNT):
        site = ("zoom.us", "netflix.com", "unlisted.example")[number % 3]
        server = (f"198.18.{number >> 8}.{number & 255}", 443)
        packets += connection((PHONE, 10_000 + number), server, hello(f"s{number}.{site}"), *download)
    path.write_bytes(pcap(map(on_n3, packets)))
    return path


def tshark_command(capture):
    command = ["tshark", "-n", "-r", capture, "-M", "200000", "-T", "fields", "-E", "aggregator=\x1f"]
    for analysis in TSHARK_ANALYSES_TO_SKIP:
        command += ["-o", f"{analysis}:FALSE"]
    for field in TSHARK_FIELDS.split():
        command += ["-e", field]
    return command


def cost_of(command):
    """Run a command. A small process starts it, since a child inherits its parent's peak of memory."""
    launcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)"
        "; print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    began = time.monotonic()
    done = subprocess.run([sys.executable, "-Sc", launcher, *command], capture_output=True, check=True)
    return Cost(time.monotonic() - began, int(done.stdout) * 1024 / 1e6)
