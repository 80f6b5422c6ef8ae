"""The console's login, and its defence against requests that other sites make."""

import secrets
from hmac import compare_digest
from urllib.parse import urlsplit

import flask
from flask import g, request, session
from flask.typing import ResponseReturnValue

from pfdf.admin.access import is_admin_token, needs_token
from pfdf.errors import Forbidden
from pfdf.service import Service

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def add_to(console: flask.Blueprint) -> None:
    console.before_request(_admit)
    console.after_request(_harden)
    console.context_processor(lambda: {"form_token": _form_token})
    console.add_url_rule("/login", view_func=login, methods=["GET", "POST"])
    console.add_url_rule("/logout", view_func=logout, methods=["POST"])


def service() -> Service:
    found: Service = flask.current_app.extensions["pfdf"]
    return found


def login() -> ResponseReturnValue:
    given = request.form.get("token", "").strip().encode()
    if request.method == "POST" and is_admin_token(service(), given, request.environ["asgi.scope"]["client"][0]):
        session.clear()
        session["admin"] = True
    if session.get("admin") or not g.guarded:
        return flask.redirect(flask.url_for(".overview"), 303)
    wrong = request.method == "POST"
    return flask.render_template("login.html", wrong=wrong), 403 if wrong else 200


def logout() -> ResponseReturnValue:
    session.clear()
    return flask.redirect(flask.url_for(".login"), 303)


def _admit() -> ResponseReturnValue | None:
    if request.endpoint == "console.static":
        return None
    g.guarded = needs_token(service(), request.headers.get)
    g.admitted = not g.guarded or session.get("admin")
    if request.method == "POST":
        _check_origin()
    return None if g.admitted or request.endpoint == "console.login" else flask.redirect(flask.url_for(".login"), 303)


def _check_origin() -> None:
    """Cookies do not tell ports apart, so the form's token alone would not stop another server on this host."""
    ours = {request.host, urlsplit(service().own_root).netloc}
    origin, site = request.headers.get("Origin"), request.headers.get("Sec-Fetch-Site")
    same = site == "same-origin" if site else origin is None or origin.partition("://")[2] in ours
    if not (same and compare_digest(request.form.get("form_token", "").encode(), _form_token().encode())):
        raise Forbidden(
            "CROSS_SITE_REQUEST", "This form is outdated or came from another site. Go back, reload and try again."
        )


def _form_token() -> str:
    return str(session.setdefault("form_token", secrets.token_urlsafe()))


def _harden(response: flask.Response) -> flask.Response:
    response.headers.update(_HEADERS)
    return response
