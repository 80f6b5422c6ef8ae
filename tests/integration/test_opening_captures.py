"""The server names in real QUIC traffic, whose older versions aioquic cannot produce. tshark says what they are."""

import subprocess
from collections import defaultdict

import pytest

from pfdf.packets.naming.opening import Opening
from tests.support.official import reference_folder
from tests.support.server import needed
from tests.unit.packets.openings import datagram

FIELDS = ["udp.stream", "udp.srcport", "udp.payload", "tls.handshake.extensions_server_name", "gquic.tag.sni"]


@pytest.mark.parametrize("name", ["quic-29.pcap", "quic_frags_ch_in_multiple_packets.pcapng", "youtube_quic.pcap"])
def test_each_flow_has_the_name_that_tshark_finds(name):
    path = reference_folder("PFDF_SAMPLES") / "captures" / name
    command = [needed("tshark"), "-n", "-r", path, "-Y", "udp", "-T", "fields"]
    command += [f"-e{field}" for field in FIELDS]
    openings = defaultdict(Opening)
    expected = {}
    for line in subprocess.check_output(command, text=True).splitlines():
        flow, source_port, payload, tls_name, google_name = line.split("\t")
        openings[flow].read(datagram(bytes.fromhex(payload))._replace(source_port=int(source_port)))
        expected.setdefault(flow, ())
        if tls_name or google_name:
            expected[flow] = (tls_name or google_name,)
    assert {flow: opening.evidence.server_names for flow, opening in openings.items()} == expected
    assert all(opening.client for opening in openings.values())
