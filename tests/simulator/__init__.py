"""Drives the delivery state machine through random faults, with no sockets and no sleeping: `make chaos`.

Time is a number, and every event waits in one queue. `world.py` has the queue, the catalogue and the checks;
`leader.py` stands for the worker that delivers; `smf.py` stands for an SMF and the network before it.
"""
