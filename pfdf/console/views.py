"""The console's pages. Each function is named after its page, and renders the template of the same name.

An application's id travels in the query and not in the path, because an id may be any text.

The catalogue is all applications with their PFDs. A subscriber is an SMF, or the UDR, which pfdf keeps up to date
alike.
"""

import math
from collections import Counter
from http import HTTPStatus
from typing import Any, NamedTuple, TypeVar

import flask
from flask import render_template, request
from flask.typing import ResponseReturnValue

from pfdf.admin import applications as catalogue
from pfdf.admin import subscriptions
from pfdf.admin.history import history, preview, roll_back
from pfdf.admin.insight import NEVER_CHECKED, insight
from pfdf.admin.status import status
from pfdf.console.login import current_service, redirect_to
from pfdf.domain.pfds import new_members
from pfdf.errors import BadRequest, Problem, Unavailable
from pfdf.matching.findings import KINDS
from pfdf.store.subscriptions import no_such_subscription

T = TypeVar("T")
_ROWS_ON_A_PAGE = 50
_RECENT_CHANGES = 8


class Paging(NamedTuple):
    """What the line below a long table shows."""

    total: int
    """The number of rows on all pages."""
    page: int
    """The number of this page, counted from 1."""
    last: int
    """The number of the last page."""
    previous: str | None
    """The link to the page before, if there is one."""
    next: str | None


def add_to(console: flask.Blueprint) -> None:
    """Add all pages to the console."""
    console.add_url_rule("/", view_func=overview)
    for view in (applications, application, subscribers, match, findings):
        console.add_url_rule(f"/{view.__name__}", view_func=view)
    for form in (rollback, unsubscribe):
        console.add_url_rule(f"/{form.__name__}", view_func=form, methods=["GET", "POST"])
    console.register_error_handler(Problem, _problem_page)
    console.add_app_template_filter(lambda number: f"{number:,}", "number")


def overview() -> str:
    """The status, and the latest changes."""
    service = current_service()
    return render_template("overview.html", status=status(service), recent=catalogue.recent(service, _RECENT_CHANGES))


def applications() -> str:
    """The list of applications, with a search field."""
    search = request.args.get("search", "")
    page = catalogue.page(current_service(), search, _first_row(), _ROWS_ON_A_PAGE)
    paging = _paging(page["total"], search=search)
    return render_template("applications.html", search=search, rows=page["applications"], paging=paging)


def application() -> str:
    """One application: its PFDs, the subscribers that hold it, and its history."""
    application_id = request.args.get("id", "")
    versions = history(current_service(), application_id)
    detail = catalogue.detail(current_service(), application_id)
    return render_template("application.html", versions=versions, new_members=new_members, **detail)


def rollback() -> ResponseReturnValue:
    """GET shows what a rollback would change; POST does it.

    `revision` is the number of the write that made the version to go back to.
    """
    application_id = request.values.get("id", "")
    revision = request.values.get("revision", 0, int)
    if request.method == "GET":
        differences = preview(current_service(), application_id, revision)
        return render_template("rollback.html", id=application_id, revision=revision, differences=differences)
    roll_back(current_service(), application_id, revision)
    flask.flash(f"Rolled back to revision {revision}.")
    return redirect_to(".application", id=application_id)


def subscribers() -> str:
    """The subscribers: first those with an error, and then those that lag most."""
    rows = status(current_service(), tries_write=False)["subscribers"]
    rows.sort(key=lambda subscriber: (not subscriber["lastError"], -subscriber["lagSeconds"]))
    return render_template("subscribers.html", rows=_rows_of_this_page(rows), paging=_paging(len(rows)))


def unsubscribe() -> ResponseReturnValue:
    """GET asks whether to end a subscription; POST ends it."""
    subscription_id = request.values.get("id", "")
    if request.method == "POST":
        ended = subscriptions.unsubscribe(current_service(), subscription_id)
        flask.flash(f"Ended the subscription for {ended.address}.")
        return redirect_to(".subscribers")
    for subscriber in status(current_service(), tries_write=False)["subscribers"]:
        if subscriber["id"] == subscription_id:
            return render_template("unsubscribe.html", subscriber=subscriber)
    raise no_such_subscription()


def match() -> str:
    """A field for a URL, host name or address, and the applications that match it."""
    target = request.args.get("target", "")
    if not target.strip():
        return render_template("match.html", target=target, result=None)
    try:
        result = insight(current_service()).match(target)
    except BadRequest as error:
        return render_template("match.html", target=target, error=error.faults[0].reason)
    except Unavailable:  # The index is still being built. The page reloads itself.
        return render_template("match.html", target=target, waiting=True)
    return render_template("match.html", target=target, result=result)


def findings() -> str:
    """The overlapping, invalid and overly broad rules that the last check of the catalogue found.

    Each is a finding. The query's `kind` chooses one kind of them; without it, all are shown.
    """
    check = insight(current_service()).findings()
    chosen_kind = request.args.get("kind", "")
    counts = Counter(finding.kind for finding in check.findings)
    rows = [finding for finding in check.findings if chosen_kind in ("", finding.kind)]
    return render_template(
        "findings.html",
        rows=_rows_of_this_page(rows),
        paging=_paging(len(rows), kind=chosen_kind),
        kind=chosen_kind,
        counts={kind: counts[kind] for kind in KINDS if counts[kind]},
        waiting=check.checked_revision == NEVER_CHECKED,
        outdated=check.checked_revision < check.latest_revision,
    )


def _page_number() -> int:
    """The page of a long table that the request asks for, counted from 1."""
    return max(1, request.args.get("page", 1, int))


def _first_row() -> int:
    return (_page_number() - 1) * _ROWS_ON_A_PAGE


def _rows_of_this_page(rows: list[T]) -> list[T]:
    return rows[_first_row() : _first_row() + _ROWS_ON_A_PAGE]


def _paging(total: int, **query: str) -> Paging:
    """The paging for a table of `total` rows. Its links keep those parameters of the `query` that have a value."""
    page = _page_number()
    last_page = max(1, math.ceil(total / _ROWS_ON_A_PAGE))
    kept_query: dict[str, Any] = {name: value for name, value in query.items() if value}

    def link(number: int) -> str | None:
        if not 1 <= number <= last_page:
            return None
        return flask.url_for(str(request.endpoint), page=number, **kept_query)

    return Paging(total, page, last_page, previous=link(min(page - 1, last_page)), next=link(page + 1))


def _problem_page(problem: Problem) -> ResponseReturnValue:
    page = render_template("problem.html", heading=HTTPStatus(problem.status).phrase, detail=str(problem))
    return page, problem.status, dict(problem.headers)
