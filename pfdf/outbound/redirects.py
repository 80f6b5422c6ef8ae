"""Makes the request that follows a 307 or 308 (TS 29.500 clause 6.10.9).

Most redirects name another URI. One from an SCP may instead name another SCP, through which the same URI is called.
"""

from contextlib import suppress
from urllib.parse import unquote, urlsplit

from pfdf.errors import Unreachable
from pfdf.outbound.messages import Answer, Request
from pfdf.outbound.targets import Destination, parse_target

TEMPORARY_REDIRECT = 307
_FOLLOWED_STATUSES = TEMPORARY_REDIRECT, 308  # The other redirects allow the method to change.

# The causes of a redirect to another proxy, each with the member of the body that has that proxy's API root.
# A SEPP takes requests as an SCP does.
_PROXY_MEMBERS = {"SCP_REDIRECTION": "targetScp", "SEPP_REDIRECTION": "targetSepp"}


def is_redirect_to_another_scp(answer: Answer) -> bool:
    """Whether an answer changes only the way to a URI. Its `Location` then says nothing about that URI."""
    return answer.status in _FOLLOWED_STATUSES and answer.cause in _PROXY_MEMBERS


def through_another_scp(request: Request, answer: Answer, own_scp: str | None) -> Request:
    """Make the request that follows a redirect to another SCP. `own_scp` is the one in the settings, if any."""
    new_scp = _stated_api_root(answer) or _api_root_in_location(request, answer)
    _check_stays_on_https(parse_target(request.other_scp or own_scp or request.uri), parse_target(new_scp))
    headers = dict(request.headers)
    if own_scp is None:  # The operator has not agreed that proxies see our token.
        headers.pop("Authorization", None)
    return request._replace(other_scp=new_scp, headers=headers)


def location_to_follow(request: Request, answer: Answer, has_followed_temporary: bool) -> str | None:
    """Return the URI that an answer redirects to, or None if the answer is final."""
    if not answer.location or answer.status not in _FOLLOWED_STATUSES:
        return None
    if answer.status == TEMPORARY_REDIRECT and has_followed_temporary:
        return None
    if request.named and _last_segment(answer.location) != _last_segment(request.uri):
        return None  # The path ends in a resource's id, and the redirect leads to a resource with another id.
    return answer.location


def to_another_uri(request: Request, location: str) -> Request:
    """Make the request that follows a redirect. It never leaves https, and never shows our token to another origin."""
    old_destination = parse_target(request.uri)
    new_destination = parse_target(location)
    _check_stays_on_https(old_destination, new_destination)
    headers = dict(request.headers)
    if new_destination.origin != old_destination.origin:
        headers.pop("Authorization", None)
    return request._replace(uri=location, headers=headers)


def _stated_api_root(answer: Answer) -> str | None:
    """The API root in the body of a redirect to another SCP; None if it is missing or malformed."""
    api_root = answer.json().get(_PROXY_MEMBERS[str(answer.cause)])
    if isinstance(api_root, str):
        with suppress(Unreachable):
            return parse_target(api_root).origin + urlsplit(api_root).path.rstrip("/")
    return None


def _api_root_in_location(request: Request, answer: Answer) -> str:
    """Take `Location` for the request's path at the other SCP. If it has another path, only its origin is used.

    For a request to `/notify`, `http://scp2/a/notify` gives `http://scp2/a`, and `http://scp2/b` gives `http://scp2`.
    """
    if not answer.location:
        raise Unreachable("it redirects to another SCP, but names none")
    origin = parse_target(answer.location).origin
    path = urlsplit(answer.location).path
    request_path = urlsplit(request.uri).path or "/"
    return origin + path.removesuffix(request_path) if path.endswith(request_path) else origin


def _check_stays_on_https(old: Destination, new: Destination) -> None:
    if old.is_https and not new.is_https:
        raise Unreachable("it redirects from https to http")


def _last_segment(uri: str) -> str:
    _, _, segment = urlsplit(uri).path.rpartition("/")
    return unquote(segment)
