"""The rules for keeping one subscriber, an SMF or the UDR, up to date. Nothing here does I/O or reads a clock.

Start with `subscriber.py`, the state machine. The other modules are its parts:

- `change_log.py`: the last change of each application. All subscribers share it.
- `pending.py`: the applications that must be sent again, each with a wait of its own.
- `health.py`: the subscriber's budget of failures, and whether it is failing as a whole.
- `overload.py`: the pauses that a subscriber asks for when it is overloaded.
- `batch_sizer.py`: how much goes into one request, and how long it may take.
- `steps.py`: what the state machine asks for, and the outcomes that it is told.

`pfdf.delivery` does the sending and saving.
"""
