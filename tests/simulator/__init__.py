"""Drives delivery through random faults while writes go on, with no sockets and no sleeping: `make chaos`.

Time is a number, and every event waits in one queue.

- `world.py` has the queue, the catalogue with its AFs, and the faults.
- `smf.py` stands for an SMF and the network before it.
- `leader.py` stands for the worker that delivers, and `store.py` for what it saves to.
- `witness.py` checks the seven properties of delivery, from what an SMF, an AF and the store see.
"""
