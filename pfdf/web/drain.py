"""A node that is being drained sends its clients to a sibling (TS 29.500 clause 6.10.9, TS 29.122 clause 5.2.10)."""

from urllib.parse import quote

from starlette.types import Scope, Send

from pfdf.domain.features import SmfFeature
from pfdf.service import Service
from pfdf.web.exchange import Exchange, respond
from pfdf.web.queries import read_query


def may_redirect(service: Service, scope: Scope, exchange: Exchange) -> bool:
    """Not an SMF that has told us its features, and ES3XX was not among them: we go on serving that one."""
    if exchange.operation.api != "smf":
        return exchange.operation.api == "af"
    if subscription := service.mirror_sync.mirror.subscriptions.get(exchange.arguments.get("subscription_id", "")):
        return SmfFeature.ES3XX in subscription.features
    features = service.release.view(read_query(exchange.operation, scope["query_string"]).get("supported_features"))
    return features.features is None or SmfFeature.ES3XX in features.features


async def redirect(sibling: str, scope: Scope, exchange: Exchange, send: Send) -> None:
    target = scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b"")
    body = b"{}" if exchange.operation.api == "smf" else b""  # Only TS 29.571 has a RedirectResponse.
    await respond(send, 307, body, headers={"Location": sibling + quote(target, safe="%/?&=,+;:@!$'()*")})
