"""Makes the entity tags (ETags) of transactions, of their applications, and of the Fetch of one application.

A tag is a digest of content, and not a revision. So every worker and node gives the same tag, a write that changes
nothing keeps it, and a store that has lost its latest writes cannot give an old tag to other content.

`pfdf.domain.headers.request` compares these tags with those that a request names.
"""

from hashlib import sha256

import orjson

from pfdf.domain.application import Application
from pfdf.domain.fetching import View
from pfdf.domain.headers.request import WEAK_PREFIX
from pfdf.domain.provisioning import StoredState
from pfdf.generated import smf

_DIGEST_CHARACTERS = 32  # These are 128 bits, so two versions never share a tag by chance.


def application_tag(application: Application) -> str:
    """The tag of an application as its AF sees it. It covers what the AF wrote, and so not an NWDAF's PFDs.

    It leaves out the `cachingTime` that warns an AF, which comes and goes with the SMFs' subscriptions. Otherwise an
    SMF that subscribes would make the AF's next write fail.
    """
    return _strong_tag(_written_by_af(application))


def transaction_tag(state: StoredState) -> str:
    """The tag of a transaction with all of its applications, which `state` must have.

    It leaves out the transaction's `sequence`, which moves whenever a report is queued.
    """
    transaction = state.transaction
    content = {
        "id": transaction.id,
        "features": int(transaction.features),
        "destination": transaction.destination,
        "test_requested": transaction.test_requested,
        "socket_secret": transaction.socket_secret,
        "applications": {external_id: _written_by_af(application) for external_id, application in state.owned.items()},
    }
    return _strong_tag(content)


def fetch_tag(pfds_digest: str, revision: int, view: View, caching_time: int | None) -> str:
    """The tag of the answer to a Fetch of one application. SMFs with different features get different tags.

    `pfds_digest` is the `digest` of the application's JSON with all its PFDs and nothing added, as the store keeps it.

    A `cachingTime` is a date that moves each second while the PFDs stay the same. An answer that has one gets a weak
    tag, which stays the same too: it promises the same meaning, and not the same bytes (RFC 9110 section 8.8.1).
    """
    added_members: smf.PfdDataForApp = {"applicationId": ""}
    view.annotate(added_members, revision, caching_time, now=0)
    tag = _strong_tag([pfds_digest, sorted(view.hidden), added_members])
    return WEAK_PREFIX + tag if "cachingTime" in added_members else tag


def digest(content: bytes) -> str:
    """A short text that stands for these bytes."""
    return sha256(content).hexdigest()[:_DIGEST_CHARACTERS]


def _written_by_af(application: Application) -> dict[str, object]:
    assert application.owner
    return {"owner": list(application.owner), "pfds": application.provisioned}


def _strong_tag(content: object) -> str:
    encoded = orjson.dumps(content, option=orjson.OPT_SORT_KEYS)  # The order of an object's members means nothing.
    return f'"{digest(encoded)}"'
