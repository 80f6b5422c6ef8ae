"""The parts of an HTTP server that both the PFDF and its tools need.

Start with `adapter.py`, which serves an ASGI application on a socket, and has all workarounds for Granian and gunicorn.
`bodies.py` reads a request's body within limits.
"""
