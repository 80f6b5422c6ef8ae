"""The headers of TS 29.500 that pfdf adds to its answers to SMFs. AFs are outside the core, and get none of them.

`pfdf.domain.headers.request` has those that pfdf reads from a request.
"""

import re
from email.utils import formatdate

from starlette.types import Message, Send

from pfdf.errors import Overloaded, TooManyRequests

PEER_INFO = b"3gpp-sbi-nf-peer-info"
_SOURCE_IN_PEER_INFO = re.compile(rb"(?:^|;)\s*src(?P<kind>inst|servinst|scp)=(?P<id>[\w.%-]{1,255})\s*(?=;|$)")

# The scope of our overload information is the whole PFDF, though only one worker may be overloaded. So it asks an SMF
# for half of its traffic and not for all. It is renewed for as long as requests are refused.
_OVERLOAD_REDUCTION_PERCENT = 50


def error_headers(instance_id: str, error: Exception, now: float) -> dict[str, str]:
    """The headers for the answer that reports this error. `now` is in seconds since 1970."""
    headers = {"Server": f"NEF-{instance_id}"}  # By this, an SMF tells our errors from an SCP's (clause 6.10.8.2).
    if isinstance(error, Overloaded | TooManyRequests):
        headers["3gpp-Sbi-Oci"] = _overload_information(instance_id, int(error.headers["Retry-After"]), now)
    return headers


def redirect_headers(instance_id: str) -> dict[str, str]:
    """The headers for a redirect to another node of this PFDF. All nodes have one NF instance id (clause 6.10.9.1)."""
    return {"3gpp-Sbi-Target-Nf-Id": f"nfinst={instance_id}"}


def answering_peer_info(send: Send, instance_id: str, request_peer_info: bytes) -> Send:
    """Wrap `send`, so that the answer names us as its source, and the request's source as its destination (6.13.3)."""
    parameters = [b"srcinst=" + instance_id.encode()]
    source_ids = dict(_SOURCE_IN_PEER_INFO.findall(request_peer_info))
    for kind, source_id in source_ids.items():
        parameters.append(b"dst%s=%s" % (kind, source_id))
    header = (PEER_INFO, b"; ".join(parameters))

    async def send_with_peer_info(message: Message) -> None:
        if message["type"] == "http.response.start":
            message = {**message, "headers": [*message["headers"], header]}
        await send(message)

    return send_with_peer_info


def _overload_information(instance_id: str, valid_seconds: int, now: float) -> str:
    """The value of 3gpp-Sbi-Oci (clause 5.2.3.2.9)."""
    parameters = (
        f'Timestamp: "{formatdate(now, usegmt=True)}"',
        f"Period-of-Validity: {valid_seconds}s",
        f"Overload-Reduction-Metric: {_OVERLOAD_REDUCTION_PERCENT}%",
        f"NF-Instance: {instance_id}",
    )
    return "; ".join(parameters)
