"""Names a connection, and decides which application it counts as. `classify` and `enforce` share it. It does no I/O.

Start with `judge.py`, which weighs what is known of a connection. That comes from two sources:

    opening.py   reads the first packets of one connection, and gathers its `evidence.py`
    lookups.py   remembers the DNS answers that UEs were given

`packet.py` parses the IP and transport headers. All bytes here come from UEs and servers, and may be anything.
"""
