"""Python clients for a PFDF, whether that is pfdf or another product. docs/python.md shows how to use them.

    from pfdf.client import AfClient, SmfClient

The `pfdf` commands use the same code. The server never imports it.

- `af`, `smf_client`: the clients. `base` makes their blocking and awaitable methods from one set of operations, which
  are in `af` and `smf_operations`. `patches` has the types of an AF's patches.
- `remote`: the core. It decides what to send for each request, and reads the answers.
- `transport`: does the I/O that the core asks for in `steps`.
- `smf`: `Subscriber`, a small SMF that keeps a copy of the PFDs, and gets notifications from its `listener`.
  `pfdf watch`, `pfdf enforce` and each `follower` run one.
- `errors`: what the clients raise. `advice` has the parts of messages that differ between scripts and commands.
- `ids`: checks ids, and puts them into URLs.
- `catalogue`: reads all of a PFDF's applications once, for the commands.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pfdf.client.errors import (
    BadArgument,
    ClientError,
    PfdfUnreachable,
    PreconditionFailed,
    RequestRefused,
    ResourceNotFound,
    UnexpectedAnswer,
)

__all__ = [
    "AfApplication",
    "AfClient",
    "AfTransaction",
    "ApplicationPatch",
    "ApplicationsRefused",
    "AsyncAfClient",
    "AsyncFollower",
    "AsyncSmfClient",
    "BadArgument",
    "ClientError",
    "Follower",
    "PfdChange",
    "PfdPatch",
    "PfdfUnreachable",
    "PreconditionFailed",
    "RequestRefused",
    "ResourceNotFound",
    "SmfClient",
    "SmfSubscription",
    "TransactionPatch",
    "UnexpectedAnswer",
    "pfd_data",
]

# Every command imports this package, and the clients are slow to import. So these names load at first use.
_MODULE_OF_LAZY_NAME = {
    "AfApplication": "pfdf.client.af",
    "AfClient": "pfdf.client.af",
    "AfTransaction": "pfdf.client.af",
    "ApplicationPatch": "pfdf.client.patches",
    "ApplicationsRefused": "pfdf.client.af",
    "AsyncAfClient": "pfdf.client.af",
    "AsyncFollower": "pfdf.client.follower",
    "AsyncSmfClient": "pfdf.client.smf_client",
    "Follower": "pfdf.client.follower",
    "PfdChange": "pfdf.client.follower",
    "PfdPatch": "pfdf.client.patches",
    "SmfClient": "pfdf.client.smf_client",
    "SmfSubscription": "pfdf.client.smf_operations",
    "TransactionPatch": "pfdf.client.patches",
    "pfd_data": "pfdf.client.af",
}

if TYPE_CHECKING:
    from pfdf.client.af import AfApplication, AfClient, AfTransaction, ApplicationsRefused, AsyncAfClient, pfd_data
    from pfdf.client.follower import AsyncFollower, Follower, PfdChange
    from pfdf.client.patches import ApplicationPatch, PfdPatch, TransactionPatch
    from pfdf.client.smf_client import AsyncSmfClient, SmfClient
    from pfdf.client.smf_operations import SmfSubscription
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF_LAZY_NAME:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_MODULE_OF_LAZY_NAME[name]), name)
