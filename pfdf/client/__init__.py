"""Python clients for a PFDF, whether that is pfdf or another product. docs/python.md shows how to use them.

    from pfdf.client import AfClient, SmfClient

The `pfdf` commands use the same code. The server never imports it.

- `af`: `AfClient`. It sends its requests through `remote`, which holds a PFDF's address and credentials.
- `smf_client`: `SmfClient`. It runs `smf_operations`, the requests of TS 29.551, on a `background` event loop.
- `smf_network`: how those requests are sent, and where an SMF listens for notifications.
- `smf`: `Subscriber`, a small SMF that keeps a copy of the PFDs. `pfdf watch` and `pfdf enforce` run one.
- `follower`: runs a `Subscriber` for `SmfClient.follow`.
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
    "ApplicationsRefused",
    "BadArgument",
    "ClientError",
    "Follower",
    "PfdChange",
    "PfdfUnreachable",
    "PreconditionFailed",
    "RequestRefused",
    "ResourceNotFound",
    "SmfClient",
    "SmfSubscription",
    "UnexpectedAnswer",
    "pfd_data",
]

# Every command imports this package, and the clients are slow to import. So these names load at first use.
_MODULE_OF_LAZY_NAME = {
    "AfApplication": "pfdf.client.af",
    "AfClient": "pfdf.client.af",
    "AfTransaction": "pfdf.client.af",
    "ApplicationsRefused": "pfdf.client.af",
    "Follower": "pfdf.client.follower",
    "PfdChange": "pfdf.client.follower",
    "SmfClient": "pfdf.client.smf_client",
    "SmfSubscription": "pfdf.client.smf_operations",
    "pfd_data": "pfdf.client.af",
}

if TYPE_CHECKING:
    from pfdf.client.af import AfApplication, AfClient, AfTransaction, ApplicationsRefused, pfd_data
    from pfdf.client.follower import Follower, PfdChange
    from pfdf.client.smf_client import SmfClient
    from pfdf.client.smf_operations import SmfSubscription
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF_LAZY_NAME:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_MODULE_OF_LAZY_NAME[name]), name)
