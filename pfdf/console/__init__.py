"""The console at /console/: Flask pages with no script, no build step and nothing from the network."""

import hmac
import secrets
from datetime import timedelta

import flask
from flask.sessions import SecureCookieSession, SecureCookieSessionInterface

from pfdf.console import login, views
from pfdf.service import Service


class _ConsoleSessions(SecureCookieSessionInterface):
    """The APIs share the Flask application, and should not pay for a session."""

    def open_session(self, app: flask.Flask, request: flask.Request) -> SecureCookieSession | None:
        return None if "pfdf" in request.environ["asgi.scope"] else super().open_session(app, request)


def install_console(app: flask.Flask, service: Service) -> None:
    token, instance = service.settings.admin_token, service.identity.instance_id
    app.extensions["pfdf"], app.session_interface = service, _ConsoleSessions()
    app.config.update(
        # From the token, so that all nodes accept a login and a new token ends it.
        SECRET_KEY=hmac.digest(token.get_secret_value().encode(), instance.encode(), "sha256")
        if token
        else secrets.token_bytes(),
        SESSION_COOKIE_NAME=f"pfdf-{instance[:8]}",
        SESSION_COOKIE_PATH="/console",
        SESSION_COOKIE_SAMESITE="Strict",
        SESSION_COOKIE_SECURE=service.own_root.startswith("https:"),
        PERMANENT_SESSION_LIFETIME=timedelta(hours=12),
        MAX_CONTENT_LENGTH=32_000,
    )
    console = flask.Blueprint("console", __name__, "static", template_folder="templates", url_prefix="/console")
    login.add_to(console)
    views.add_to(console)
    app.register_blueprint(console)
