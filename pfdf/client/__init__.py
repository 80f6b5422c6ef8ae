"""How our commands talk to a PFDF, this one or another. The server never imports this."""
