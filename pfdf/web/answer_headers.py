"""The headers of TS 29.500 that pfdf adds to its answers to SMFs. AFs are outside the core, and get none of them.

`pfdf.domain.headers.request` has those that pfdf reads from a request.
"""

from email.utils import formatdate

from pfdf.errors import Overloaded, TooManyRequests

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


def _overload_information(instance_id: str, valid_seconds: int, now: float) -> str:
    """The value of 3gpp-Sbi-Oci (clause 5.2.3.2.9)."""
    parameters = (
        f'Timestamp: "{formatdate(now, usegmt=True)}"',
        f"Period-of-Validity: {valid_seconds}s",
        f"Overload-Reduction-Metric: {_OVERLOAD_REDUCTION_PERCENT}%",
        f"NF-Instance: {instance_id}",
    )
    return "; ".join(parameters)
