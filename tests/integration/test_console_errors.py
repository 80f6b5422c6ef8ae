"""What the console answers to outdated links, bad input and other sites' forms. These need no browser."""

import re
from types import SimpleNamespace

import pytest
import requests

from pfdf.console import console_app, views
from pfdf.errors import Unavailable


@pytest.fixture
def visitor():
    with requests.Session() as session:
        session.trust_env = False
        yield session


def test_a_link_to_an_ended_subscription_is_not_found(server, visitor):
    assert visitor.get(f"{server.url}/console/unsubscribe?id=gone").status_code == 404


def test_a_target_that_cannot_be_read_stays_in_the_field_with_the_reason(server, visitor):
    page = visitor.get(f"{server.url}/console/match", params={"target": "http://[::1"}).text

    assert 'value="http://[::1"' in page
    assert re.search(r'role="alert">\w', page)


def test_a_browser_without_fetch_metadata_is_judged_by_its_origin(server, visitor, smf, subscribe):
    subscription_id = subscribe(smf.url, "none").rpartition("/")[2]
    url = f"{server.url}/console/unsubscribe?id={subscription_id}"
    form = {"form_token": re.search(r'name="form_token" value="(.+?)"', visitor.get(url).text)[1]}

    def post_from(origin):
        return visitor.post(url, form, headers={"Origin": origin}, allow_redirects=False).status_code

    assert post_from(smf.url) == 403
    assert post_from("null") == 403
    assert post_from(server.url) == 303


def test_the_match_page_reloads_itself_while_the_catalogue_is_being_indexed(monkeypatch):
    def match(_target):
        raise Unavailable("The catalogue is still being indexed.")

    monkeypatch.setattr(views, "insight", lambda _service: SimpleNamespace(match=match))
    service = SimpleNamespace(
        settings=SimpleNamespace(admin_token=None),
        identity=SimpleNamespace(instance_id="instance"),
        own_root="http://localhost",
        loopback=True,
    )
    app = console_app(service)

    page = app.test_client().get("/console/match?target=a.example", environ_base={"asgi.scope": {}}).text

    assert "The catalogue is being indexed." in page
    assert 'http-equiv="refresh"' in page
