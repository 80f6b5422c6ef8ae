"""The way to the store: where its primary is, and requests to it from threads and from the event loop."""

from pfdf.store.connection.blocking import Connection
from pfdf.store.connection.scripts import Script

__all__ = ["Connection", "Script"]
