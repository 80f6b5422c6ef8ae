"""`pfdf enforce`: counts, marks, limits and blocks each application's connections on a UPF's host.

The kernel handles every packet, and never waits for this process. It finds a packet's application in one of two ways:

- A connection that has a **verdict** carries its application's number in its connection mark. That takes one lookup.
- For any other packet the kernel makes a **guess**, from the server's address and ports, and from DNS answers.

The kernel also copies the first packets of each connection to this process. That reads the connection's name from
them, judges it as `pfdf classify` would, and stores the verdict in connection tracking.

Start with `engine.py`, the loop that drives all of this and takes in the PFDF's changes, or with `layout.py`, which
shows the way of a packet.

From PFDs to the nftables table. None of these does I/O:
    policy.py          what the command line asks for
    applications.py    what can be enforced of each application, and its number
    claims.py          who wins each address and port
    learnt.py          the addresses that DNS answers have given a name
    address_maps.py    the maps and chains that lead from an address to a guess
    layout.py          all other chains
    rules.py           joins these to one table
    table.py           the objects of a table, and the nft commands that turn one table into another

From packets to verdicts and counts:
    connections.py     follows connections through their first packets, and keeps their verdicts current
    dns_watch.py       pairs DNS answers with the queries that UEs sent
    counts.py          adds up the kernel's counters
    metrics.py         serves the counts to Prometheus

Talking to the kernel:
    kernel.py          writes and reads the table, through the program nft
    counters.py        reads its counters
    packet_log.py      receives the packets that it copies
    conntrack.py       reads and changes connection tracking
    netlink.py         the message format of the last three
"""
