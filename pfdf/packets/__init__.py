"""Applies PFDs to packets. The server never imports this.

naming/      decides which application a connection counts as. Both commands use it, so start there.
capture/     `pfdf classify`: the connections in a capture file
enforcing/   `pfdf enforce`: live connections, with nftables and connection tracking
"""
