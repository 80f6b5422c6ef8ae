"""The embedded store: a real Valkey server on a private Unix socket, which pfdf runs when no other store is given.

Three processes take part. The owner, which is gunicorn's master or a command such as `pfdf backup`, starts a
supervisor. The supervisor runs the server, for as long as the owner lives.

- `owner`: `EmbeddedStore`, with which the owner starts and stops it all. Start reading here.
- `supervisor`: the supervisor's program.
- `repair`: mends the server's data file after a power cut.
"""

from pfdf.store.embedded.owner import EmbeddedStore, FolderInUse

__all__ = ["EmbeddedStore", "FolderInUse"]
