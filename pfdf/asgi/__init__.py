"""The parts of an HTTP server that both the PFDF and the SMF of `pfdf watch` need.

`granian.py` serves an ASGI application on a socket, and `bodies.py` reads a request's body within limits.
"""
