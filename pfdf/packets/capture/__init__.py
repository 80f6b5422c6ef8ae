"""Reads a packet capture and divides its traffic among applications, for `pfdf classify` and `pfdf diff --traffic`.

Start with `reading.py`, which takes each packet through these steps:

    files.py    reads the frames of a pcap or pcapng file
    links.py    finds the IP packet in a frame, and later the one inside a tunnel's packet
    ip.py       parses its header, and joins fragments
    table.py    adds the packet to its `flow.py`, which gathers names with `pfdf.packets.naming`
    copies.py   notices when the capture has the same packets from several places

A packet of the usual kind is counted as soon as it has been found in its frame, and skips the other steps.

`summary.py` then matches the flows against a catalogue, and adds them up.
"""
