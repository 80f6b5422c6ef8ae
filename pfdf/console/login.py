"""The console's login, and its defence against requests that other sites make."""

import secrets
from hmac import compare_digest
from typing import Any
from urllib.parse import urlsplit

import flask
from flask import g, request, session
from flask.typing import ResponseReturnValue
from werkzeug import Response

from pfdf.admin.access import is_admin_token, needs_token
from pfdf.errors import Forbidden
from pfdf.service import Service

_SECURITY_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def add_to(console: flask.Blueprint) -> None:
    """Guard all of the console's pages, and add those for logging in and out."""
    console.before_request(_require_login)
    console.after_request(_add_security_headers)
    console.context_processor(lambda: {"form_token": _form_token})
    console.add_url_rule("/login", view_func=login, methods=["GET", "POST"])
    console.add_url_rule("/logout", view_func=logout, methods=["POST"])


def current_service() -> Service:
    """The Service that `install_console` has given the Flask application."""
    service: Service = flask.current_app.extensions["pfdf"]
    return service


def login() -> ResponseReturnValue:
    """GET shows the form that asks for the admin token; POST checks the token."""
    is_attempt = request.method == "POST"
    given_token = request.form.get("token", "").strip().encode()
    if is_attempt and is_admin_token(current_service(), given_token, _client_address()):
        session.clear()
        session["admin"] = True
    if session.get("admin") or not g.guarded:
        return redirect_to(".overview")
    return flask.render_template("login.html", wrong=is_attempt), 403 if is_attempt else 200


def logout() -> ResponseReturnValue:
    session.clear()
    return redirect_to(".login")


def redirect_to(view: str, **query: Any) -> Response:
    """Send the browser to another page. The status is 303, so that it does not post a form again."""
    return flask.redirect(flask.url_for(view, **query), 303)


def _client_address() -> str:
    host, _port = request.environ["asgi.scope"]["client"]
    return str(host)


def _require_login() -> ResponseReturnValue | None:
    """Run before each page. Return a redirect for a visitor who must log in first, and None to let the page run.

    It also sets two values for the templates and for `login`. `g.guarded` says whether there is a login at all, and
    `g.admitted` whether this visitor may see the pages. Without an admin token in the settings there is no login,
    and `needs_token` raises Forbidden for a visitor who is not local.
    """
    if request.endpoint == "console.static":
        return None
    g.guarded = needs_token(current_service(), request.headers.get)
    g.admitted = not g.guarded or bool(session.get("admin"))
    if request.method == "POST":
        _refuse_cross_site_form()
    if g.admitted or request.endpoint == "console.login":
        return None
    return redirect_to(".login")


def _refuse_cross_site_form() -> None:
    """Raise Forbidden unless a form comes from one of our pages, and has the token of this browser's session.

    Cookies do not tell ports apart, so the token alone would not stop another server on this host.
    """
    given_token = request.form.get("form_token", "")
    if not _is_same_origin() or not compare_digest(given_token.encode(), _form_token().encode()):
        raise Forbidden(
            "CROSS_SITE_REQUEST", "This form is outdated or came from another site. Go back, reload and try again."
        )


def _is_same_origin() -> bool:
    """Whether the browser says that a request comes from our own pages. One that says nothing is believed."""
    if site := request.headers.get("Sec-Fetch-Site"):
        return site == "same-origin"
    origin = request.headers.get("Origin")
    if origin is None:
        return True
    _scheme, _, host_and_port = origin.partition("://")
    return host_and_port in (request.host, urlsplit(current_service().own_root).netloc)


def _form_token() -> str:
    """The random value that this browser's forms must send back. It is made at first use."""
    return str(session.setdefault("form_token", secrets.token_urlsafe()))


def _add_security_headers(response: flask.Response) -> flask.Response:
    response.headers.update(_SECURITY_HEADERS)
    return response
