"""The console at /console/: Flask pages with no script, no build step and nothing from the network."""

import hmac
import secrets
from datetime import timedelta

import flask

from pfdf.console import login, views
from pfdf.service import Service


def install_console(app: flask.Flask, service: Service) -> None:
    token, instance = service.settings.admin_token, service.identity.instance_id
    app.extensions["pfdf"] = service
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
