"""Tests of the running product: a real gunicorn, a real store and real sockets, and faults of each."""
