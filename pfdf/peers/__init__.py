"""The network functions that pfdf calls, its peers: the NRF, the UDR, the NWDAF and a CAPIF core function.

Start with `client.py`, through which every call goes, and then read the module of the peer in question.

- NRF: `nrf.py` keeps us registered with the profile from `profile.py`, and `discovery.py` finds a UDR there.
  `load.py` measures the load for the heartbeats, and `temporary_instance.py` registers a command that needs tokens.
- UDR: `udr.py` writes and reads its PFDs, and `adoption.py` takes them over for `pfdf udr import`.
- NWDAF: `nwdaf.py` keeps our subscription to the PFDs that it determines.
- CAPIF: `capif.py` keeps the API for AFs published.

The NRF and CAPIF are registries, and each has one entry for all our nodes (a node is one gunicorn master with its
workers). `presence.py` knows which nodes are alive, and `announcements.py` removes the NRF's when the last one stops.
`remote_resource.py` keeps a resource at the NWDAF or CAPIF in being, and `health.py` records whether a peer works.
"""
