"""Each worker's copy of all records, and what keeps it current."""

from pfdf.store.mirror.tables import Entry, Mirror, Update

__all__ = ["Entry", "Mirror", "Update"]
