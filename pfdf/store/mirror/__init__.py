"""The mirror: each worker's copy of all records of the store, from which it answers Fetch and notifies subscribers.

- `tables`: the copy itself. Start reading here.
- `sync`: keeps the copy current, and tells a request whether it is.
- `waiters`: the requests that wait for that. A Fetch goes ahead of a large write that does not concern it.
- `corrections`: has the store log anew what SMFs may hold wrongly, after an outage or a loss of data.
"""

from pfdf.store.mirror.tables import Mirror, MirrorEntry, MirrorUpdate

__all__ = ["Mirror", "MirrorEntry", "MirrorUpdate"]
