"""Checks the ids that a caller gives, puts them into URLs, and reads them from a PFDF's links."""

from collections.abc import Callable, Iterable, Iterator
from urllib.parse import unquote

from pfdf.client.errors import BadArgument, ClientError, ResourceNotFound
from pfdf.client.steps import Result, Steps
from pfdf.domain.links import escape

_MAX_QUERY_CHARACTERS = 6000  # Many servers refuse a URL of more than 8 kB.
_URI_TOO_LONG = 414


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


def ask_in_batches(ask: Callable[[str], Steps[list[Result]]], application_ids: list[str]) -> Steps[list[Result]]:
    """Ask about any number of ids, and join the results. `ask` gets ids that are escaped and joined with commas.

    A batch is halved if its URL is too long for the server. So it is after a 404, which some PFDFs answer if they know
    none of the ids, and others if they lack just one.
    """
    results: list[Result] = []
    batches = list(_batches([escape_id(application_id) for application_id in application_ids]))
    while batches:
        batch = batches.pop(0)
        try:
            results += yield from ask(",".join(batch))
        except ClientError as error:
            is_wrong_url = error.problem.get("cause") == "RESOURCE_URI_STRUCTURE_NOT_FOUND"
            has_unknown_id = isinstance(error, ResourceNotFound) and not is_wrong_url
            if len(batch) > 1 and (has_unknown_id or error.status == _URI_TOO_LONG):
                middle = len(batch) // 2
                batches = [batch[:middle], batch[middle:], *batches]
            elif not has_unknown_id:
                raise
    return results


def _batches(escaped_ids: list[str]) -> Iterator[list[str]]:
    """Split ids into lists that are each short enough for a URL."""
    batch: list[str] = []
    characters = 0
    for escaped_id in escaped_ids:
        if batch and characters + len(escaped_id) > _MAX_QUERY_CHARACTERS:
            yield batch
            batch = []
            characters = 0
        batch.append(escaped_id)
        characters += len(escaped_id) + len(",")
    if batch:
        yield batch
