"""Names a connection, and decides which application it counts as. `classify` and `enforce` share it. It does no I/O.

Start with `judge.py`, which weighs what is known of a connection. That comes from two sources:

    opening.py   reads the first packets of one connection, and gathers its evidence
    lookups.py   remembers the DNS answers that UEs were given

`packet.py` parses the IP and transport headers, and `dns.py` parses DNS answers. `opening.py` is built from these:

    tcp.py, udp.py   find out which protocol one end speaks; udp.py also reads DTLS
    tls.py           reads the server name in a ClientHello, and the names in a certificate
    quic.py          decrypts and reads Initial packets, and reads Google's older hello
    http.py          reads requests that are sent in the clear
    findings.py      has the evidence, and the state that they share
    stream.py        puts segments in order, and reads binary fields

All bytes here come from UEs and servers, and may be anything.
"""
