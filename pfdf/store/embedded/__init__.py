"""The embedded store: a real Valkey server on a private socket, which lives as long as its owner."""

from pfdf.store.embedded.owner import EmbeddedStore, FolderInUse

__all__ = ["EmbeddedStore", "FolderInUse"]
