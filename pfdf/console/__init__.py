"""The operator's console at /console/: Flask pages with no script, no build step and nothing from the network.

Start with `views.py`, which has a function for each page; the pages themselves are in `templates/`. `login.py` guards
them.
"""

import hmac
import secrets
from datetime import timedelta

import flask

from pfdf.console import login, views
from pfdf.service import Service

_LOGIN_LIFETIME = timedelta(hours=12)
MAX_FORM_BYTES = 32_000  # The largest form carries one application id.


def console_app(service: Service) -> flask.Flask:
    """The Flask application with the console's pages."""
    app = flask.Flask(__name__, static_folder=None)
    app.extensions["pfdf"] = service  # The pages get it from `login.current_service`.
    app.config.update(
        SECRET_KEY=_session_key(service),
        # Browsers do not keep cookies apart by port, so two PFDFs on one host need different names.
        SESSION_COOKIE_NAME=f"pfdf-{service.identity.instance_id[:8]}",
        SESSION_COOKIE_PATH="/console",
        SESSION_COOKIE_SAMESITE="Strict",
        SESSION_COOKIE_SECURE=service.own_root.startswith("https:"),
        PERMANENT_SESSION_LIFETIME=_LOGIN_LIFETIME,
        MAX_CONTENT_LENGTH=MAX_FORM_BYTES,
    )
    console = flask.Blueprint("console", __name__, "static", template_folder="templates", url_prefix="/console")
    login.add_to(console)
    views.add_to(console)
    app.register_blueprint(console)
    return app


def _session_key(service: Service) -> bytes:
    """The key that signs cookies. It follows from the admin token, so a login holds on all nodes until that changes."""
    admin_token = service.settings.admin_token
    if not admin_token:
        return secrets.token_bytes()
    return hmac.digest(admin_token.get_secret_value().encode(), service.identity.instance_id.encode(), "sha256")
