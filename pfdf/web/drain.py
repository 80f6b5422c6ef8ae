"""Redirects the clients of a node that is being drained to another node, which PFDF_DRAIN_TO names.

See TS 29.500 clause 6.10.9 for SMFs, and TS 29.122 clause 5.2.10 for AFs.
"""

from urllib.parse import quote

from starlette.types import Receive, Scope, Send

from pfdf.domain.features import SmfFeature
from pfdf.service import Service
from pfdf.web.answers import redirect_headers, respond, send_for_early_answer
from pfdf.web.exchange import ANSWERING, Exchange
from pfdf.web.validation import read_query

_KEPT_IN_A_URI = "%/?&=,+;:@!$'()*"  # The delimiters of RFC 3986, and the escapes that the client has made.


def may_redirect(service: Service, scope: Scope, exchange: Exchange) -> bool:
    """Tell whether a request may be sent elsewhere. If not, this node goes on serving it.

    An AF's always may, and the operator's never. An SMF's may, unless the SMF has told us its features and ES3XX,
    which is the feature for redirects, was not among them.
    """
    if exchange.operation.api != "smf":
        return exchange.operation.api == "af"

    # The SMF's features are those of the subscription that the path names, or else those in the query.
    subscription_id = exchange.arguments.get("subscription_id", "")
    if subscription := service.mirror_sync.mirror.subscriptions.get(subscription_id):
        return SmfFeature.ES3XX in subscription.features

    query = read_query(exchange.operation, scope["query_string"])
    features = service.release.view(query.get("supported_features")).features
    return features is None or SmfFeature.ES3XX in features


async def redirect(service: Service, scope: Scope, exchange: Exchange, receive: Receive, send: Send) -> int:
    """Redirect a request to the same path and query at the other node, and return the status."""
    scope[ANSWERING] = True  # From now on, the connection may be closed if it is idle.
    target = scope["raw_path"]
    if scope["query_string"]:
        target += b"?" + scope["query_string"]
    headers = {"Location": f"{service.settings.drain_to}{quote(target, safe=_KEPT_IN_A_URI)}"}
    body = b""
    if exchange.operation.api == "smf":
        headers |= redirect_headers(service.identity.instance_id)
        body = b"{}"  # Only TS 29.571 has a RedirectResponse.
    await respond(send_for_early_answer(scope, receive, send), 307, body, headers=headers)
    return 307
