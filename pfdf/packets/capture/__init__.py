"""Reads a packet capture and divides its traffic among applications, for `pfdf classify` and `pfdf diff --traffic`.

Start with `reading.py`, which takes each packet through these steps:

    files.py      reads the frames of a pcap or pcapng file
    links.py      finds the IP packet in a frame
    shortcut.py   counts it at once if it is of the usual kind, and skips the other steps
    ip.py         parses its header
    fragments.py  joins fragments
    tunnels.py    finds the IP packet inside a tunnel's packet
    table.py      adds the packet to its `flow.py`, which gathers names with `pfdf.packets.naming`
    copies.py     notices when the capture has the same packets from several places

`summary.py` then matches the flows against a catalogue, and adds them up.
"""
