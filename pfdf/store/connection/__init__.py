"""The connections to the store, which is a Redis or Valkey server. Start reading at `blocking`.

- `blocking`: `Connection`, which all threads of a process share.
- `round_trips`: sends commands, and waits for the replicas.
- `batching`: lets the threads that serve requests share round trips.
- `nonblocking`: `AsyncConnection`, for reads from the event loop.
- `timeouts`: how long the store may be silent before it counts as unavailable.
- `busy`: repeats the requests that the store refuses while it runs a long script.
- `replies`: turns error replies into exceptions.
- `url` and `passwords`: what PFDF_REDIS_URL says, and whether its password was escaped.
- `topology` and `sentinels`: which server is the primary at present.
- `tls_names`: which names that server's certificate may have.
- `version`: refuses a server that is too old.
- `scripts`: loads the Lua scripts.
"""

from pfdf.store.connection.blocking import Connection
from pfdf.store.connection.scripts import Script

__all__ = ["Connection", "Script"]
