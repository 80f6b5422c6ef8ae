"""The connections to the store, which is a Redis or Valkey server. Start reading at `blocking`.

- `blocking`: `Connection`, which all threads of a process share.
- `nonblocking`: `AsyncConnection` for reads from the event loop, and the loops that learn of long jobs and failovers.
- `round_trips`: sends commands, alone or in batches, and waits for the replicas.
- `timeouts`: how long the store may be silent or busy before it counts as unavailable.
- `protocol`: loads the Lua scripts, turns error replies into exceptions, and refuses a server that is too old.
- `url`: what PFDF_REDIS_URL says.
- `topology`: which server is the primary at present.
- `tls_names`: which names that server's certificate may have.
"""

from pfdf.store.connection.blocking import Connection
from pfdf.store.connection.protocol import Script

__all__ = ["Connection", "Script"]
