"""The parts of an HTTP server that both the PFDF and the SMF of `pfdf watch` need.

Start with `granian.py`, which serves an ASGI application on a socket. `bodies.py` reads a request's body within limits.
"""
