"""The connections to the store, which is a Redis or Valkey server. Start reading at `blocking`.

- `blocking`: `Connection`, which all threads of a process share.
- `nonblocking`: `AsyncConnection`, for reads from the event loop.
- `timeouts`: how long the store may be silent before it counts as unavailable.
- `url`: what PFDF_REDIS_URL says.
- `topology` and `sentinels`: which server is the primary at present.
- `scripts`: loads the Lua scripts.
"""

from pfdf.store.connection.blocking import Connection
from pfdf.store.connection.scripts import Script

__all__ = ["Connection", "Script"]
