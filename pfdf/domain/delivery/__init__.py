"""The rules for keeping one subscriber up to date. Nothing here does I/O or reads a clock.

Start with `subscriber.py`, the state machine. The other modules are its parts:

- `change_log.py`: the last change of each application, in order. All subscribers share it.
- `pending.py`: the applications that a subscriber's cursor has passed, but that must be sent again.
- `transitions.py`: how a request's outcome changes the pending map, application by application.
- `health.py`: whether the subscriber as a whole is failing, and how long to leave it alone.
- `overload.py`: the pauses that a subscriber asks for when it is overloaded.
- `batch.py` and `batch_sizer.py`: which applications go into one request, and how many.
- `steps.py`: what the state machine asks for, and the outcomes that it is told.

`pfdf.delivery` does the sending and saving.

A subscriber is an SMF or the UDR, which pfdf keeps up to date alike. Its cursor marks how far through the change log it
has been.
"""
