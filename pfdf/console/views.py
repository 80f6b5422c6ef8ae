"""The console's pages. An application's id travels in the query, where any text is at home."""

from collections import Counter
from http import HTTPStatus
from typing import Any

import flask
from flask import render_template, request
from flask.typing import ResponseReturnValue

from pfdf.admin import applications as catalogue
from pfdf.admin import subscriptions
from pfdf.admin.history import history, preview, roll_back
from pfdf.admin.insight import insight
from pfdf.admin.status import status
from pfdf.console.login import service
from pfdf.errors import BadRequest, Problem, Unavailable
from pfdf.matching.findings import KINDS
from pfdf.store.subscriptions import no_such_subscription

_PAGE = 50
_RECENT = 8


def add_to(console: flask.Blueprint) -> None:
    console.add_url_rule("/", view_func=overview)
    for view in (applications, application, subscribers, match, findings):
        console.add_url_rule(f"/{view.__name__}", view_func=view)
    console.add_url_rule("/rollback", view_func=rollback, methods=["GET", "POST"])
    console.add_url_rule("/unsubscribe", view_func=unsubscribe, methods=["GET", "POST"])
    console.register_error_handler(Problem, _problem)
    console.add_app_template_filter(lambda number: f"{number:,}", "number")


def overview() -> str:
    return render_template("overview.html", status=status(service()), recent=catalogue.recent(service(), _RECENT))


def applications() -> str:
    search = request.args.get("search", "")
    found = catalogue.page(service(), search, (_page() - 1) * _PAGE, _PAGE)
    return render_template(
        "applications.html", search=search, rows=found["applications"], paging=_paging(found["total"], search=search)
    )


def application() -> str:
    key = request.args.get("id", "")
    return render_template("application.html", versions=history(service(), key), **catalogue.detail(service(), key))


def rollback() -> ResponseReturnValue:
    """GET shows what would change; POST does it."""
    key, revision = request.values.get("id", ""), request.values.get("revision", 0, int)
    if request.method == "GET":
        return render_template(
            "rollback.html", id=key, revision=revision, differences=preview(service(), key, revision)
        )
    roll_back(service(), key, revision)
    flask.flash(f"Rolled back to revision {revision}.")
    return flask.redirect(flask.url_for(".application", id=key), 303)


def subscribers() -> str:
    rows = sorted(status(service())["subscribers"], key=lambda each: (not each["lastError"], -each["lagSeconds"]))
    return render_template("subscribers.html", rows=rows[(_page() - 1) * _PAGE :][:_PAGE], paging=_paging(len(rows)))


def unsubscribe() -> ResponseReturnValue:
    """GET asks whether to end a subscription; POST ends it."""
    subscription_id = request.values.get("id", "")
    if request.method == "POST":
        ended = subscriptions.unsubscribe(service(), subscription_id)
        flask.flash(f"Ended the subscription for {ended.address}.")
        return flask.redirect(flask.url_for(".subscribers"), 303)
    for subscriber in status(service())["subscribers"]:
        if subscriber["id"] == subscription_id:
            return render_template("unsubscribe.html", subscriber=subscriber)
    raise no_such_subscription()


def match() -> str:
    target, shown = request.args.get("target", ""), dict[str, Any]()
    try:
        shown["result"] = insight(service()).match(target) if target.strip() else None
    except BadRequest as error:
        shown["error"] = error.faults[0].reason
    except Unavailable:
        shown["waiting"] = True
    return render_template("match.html", target=target, **shown)


def findings() -> str:
    checked, latest, found = insight(service()).findings()
    kind, counts = request.args.get("kind", ""), Counter(each.kind for each in found)
    rows = [each for each in found if each.kind == kind] if kind else found
    return render_template(
        "findings.html",
        rows=rows[(_page() - 1) * _PAGE :][:_PAGE],
        paging=_paging(len(rows), kind=kind),
        kind=kind,
        counts={each: counts[each] for each in KINDS if counts[each]},
        waiting=checked < 0,
        outdated=checked < latest,
    )


def _page() -> int:
    return max(1, request.args.get("page", 1, int))


def _paging(total: int, **query: str) -> dict[str, Any]:
    page, last, kept = _page(), max(1, -(-total // _PAGE)), {name: value for name, value in query.items() if value}

    def link(number: int) -> str | None:
        return flask.url_for(str(request.endpoint), page=number, **kept) if 1 <= number <= last else None  # type: ignore[arg-type]

    return {"total": total, "page": page, "last": last, "previous": link(min(page - 1, last)), "next": link(page + 1)}


def _problem(problem: Problem) -> ResponseReturnValue:
    page = render_template("problem.html", heading=HTTPStatus(problem.status).phrase, detail=str(problem))
    return page, problem.status, dict(problem.headers)
