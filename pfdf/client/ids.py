"""Checks the ids that a caller gives, puts them into URLs, and reads them from a PFDF's links."""

from collections.abc import Iterable, Iterator
from urllib.parse import unquote

from pfdf.client.errors import BadArgument
from pfdf.domain.links import escape

# A query ends with the id that brings it to this length or beyond. Many servers refuse a URL of more than 8 kB.
_FULL_QUERY_CHARACTERS = 6000


def escape_id(identifier: str) -> str:
    """Escape an id for a path or a query. An empty one is refused, since its path would be the whole collection's."""
    if not isinstance(identifier, str) or not identifier:
        raise BadArgument(f"an id must be a string that is not empty, but got {identifier!r:.80}")
    return escape(identifier)


def id_in_link(link: str) -> str:
    """Return the id at the end of a link. The rest is of no use, since it may name a host that we cannot reach."""
    return unquote(link.rpartition("/")[2])


def distinct_ids(application_ids: Iterable[str]) -> list[str]:
    """List the ids without repeats. A lone string is refused, since each of its letters would count as an id."""
    if isinstance(application_ids, str):
        raise BadArgument(f"application_ids: expected a list, such as [{application_ids!r}]")
    return list(dict.fromkeys(application_ids))


def ids_to_subscribe_to(application_ids: Iterable[str] | None) -> list[str]:
    """List the ids for a subscription, where no ids means all. A list that merely happens to be empty is refused."""
    if application_ids is None:
        return []
    listed_ids = distinct_ids(application_ids)
    if not listed_ids:
        raise BadArgument("application_ids: the list is empty; pass None for all applications")
    return listed_ids


def query_values(application_ids: Iterable[str]) -> Iterator[str]:
    """Join the ids with commas (TS 29.501), into values that are each short enough for a URL."""
    value = ""
    for application_id in application_ids:
        value += f",{escape_id(application_id)}"
        if len(value) >= _FULL_QUERY_CHARACTERS:
            yield value.removeprefix(",")
            value = ""
    if value:
        yield value.removeprefix(",")
