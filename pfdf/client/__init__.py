"""How the `pfdf` commands talk to a PFDF, whether that is pfdf or another product. The server never imports this.

- `remote`: a PFDF's address and credentials, and blocking requests to it. Start reading here.
- `smf`: a small SMF, which subscribes and keeps a copy of the PFDs. `pfdf watch` and `pfdf enforce` run one.
- `smf_network`: how that SMF sends its requests, and where it listens for notifications.
- `catalogue`: reads a PFDF's applications once.

Programs outside this project use `remote`, `smf` and `catalogue`, so their public names and arguments must keep
working.
"""
