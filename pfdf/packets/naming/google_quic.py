"""Reads the server name in the client hello (CHLO) of Google's QUIC, which came before the standard.

Up to version Q046 the hello is sent in the clear. The headers before it differ by version, so we search for its tag.
"""

import re
import struct

from pfdf.packets.naming.findings import End, Findings

START = re.compile(rb"(?:[\x00-\x7f].{8}|[\x80-\xff])Q0[0-4][0-9]", re.DOTALL)
"""The flags, then the connection ID unless this is a long header, and then the version."""

_HELLO = re.compile(rb"CHLO(?P<tag_count>.)\x00\x00\x00", re.DOTALL)
_TAG = struct.Struct("<4sI")  # its name, and where its value ends


def read_hello(findings: Findings, sender: End, data: bytes) -> None:
    """Note the server name, if these bytes hold a hello up to the end of that name."""
    hello = _HELLO.search(data)
    if not hello:
        return
    values_position = hello.end() + ord(hello["tag_count"]) * _TAG.size
    if values_position > len(data):
        return
    values = data[values_position:]
    name = b""
    start = 0
    for tag, end in _TAG.iter_unpack(data[hello.end() : values_position]):
        if tag == b"SNI\x00":
            if end > len(values):
                return
            name = values[start:end]
        start = end
    findings.note_client_hello(sender, name)
    findings.finish()
