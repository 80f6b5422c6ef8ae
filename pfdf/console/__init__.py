"""The operator's console at /console/: Flask pages with no script, no build step and nothing from the network.

Start with `views.py`, which has a function for each page; the pages themselves are in `templates/`. `login.py` guards
them.
"""

import hmac
import secrets
from datetime import timedelta
from urllib.parse import urlsplit
from wsgiref.types import WSGIApplication

import flask

from pfdf.console import login, views
from pfdf.service import Service

_LOGIN_LIFETIME = timedelta(hours=12)
MAX_FORM_BYTES = 32_000  # The largest form carries one application id.


def console_app(service: Service) -> flask.Flask:
    """The Flask application with the console's pages.

    Its links, redirects and cookie are under the path of the API root. That holds even for a request without the path,
    since a proxy may have removed it.
    """
    api_root_path = urlsplit(service.own_root).path
    app = flask.Flask(__name__, static_folder=None)
    app.extensions["pfdf"] = service  # The pages get it from `login.current_service`.
    app.config.update(
        SECRET_KEY=_session_key(service),
        # Browsers do not keep cookies apart by port, so two PFDFs on one host need different names.
        SESSION_COOKIE_NAME=f"pfdf-{service.identity.instance_id[:8]}",
        SESSION_COOKIE_PATH=f"{api_root_path}/console",
        SESSION_COOKIE_SAMESITE="Strict",
        SESSION_COOKIE_SECURE=service.own_root.startswith("https:"),
        PERMANENT_SESSION_LIFETIME=_LOGIN_LIFETIME,
        MAX_CONTENT_LENGTH=MAX_FORM_BYTES,
    )
    app.jinja_env.globals["api_root_path"] = api_root_path
    app.wsgi_app = _mounted_at(api_root_path, app.wsgi_app)  # type: ignore[assignment]
    console = flask.Blueprint("console", __name__, "static", template_folder="templates", url_prefix="/console")
    login.add_to(console)
    views.add_to(console)
    app.register_blueprint(console)
    return app


def _mounted_at(path: str, app: WSGIApplication) -> WSGIApplication:
    """Wrap an application so that `url_for` starts each link with this path, which is already escaped."""
    return lambda environ, start_response: app({**environ, "SCRIPT_NAME": path}, start_response)


def _session_key(service: Service) -> bytes:
    """The key that signs cookies. It follows from the admin token, so a login holds on all nodes until that changes."""
    admin_token = service.settings.admin_token
    if not admin_token:
        return secrets.token_bytes()
    return hmac.digest(admin_token.get_secret_value().encode(), service.identity.instance_id.encode(), "sha256")
