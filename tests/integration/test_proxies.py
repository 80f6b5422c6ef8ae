"""Our own tools work through real nginx and Caddy, set up as docs/proxy.md shows and as people often do instead."""

import json
import re
import ssl
from urllib.parse import urljoin

import pytest
import requests
from websockets.sync.client import connect

from pfdf.asgi.bodies import MAX_BODY_BYTES
from pfdf.client import AfClient, PreconditionFailed
from tests.support.certificates import Authority
from tests.support.proxies import reverse_proxy
from tests.support.server import AF, Server, application, free_port, pfd, run_pfdf, unique

ADMIN_TOKEN = "an-admin-token-that-is-long-enough"
AWKWARD_IDS = ["video/hd", "a//b", "x/../plain", "plain/", ".", ".."]

NGINX_WITH_ITS_DEFAULT_LIMIT = {"client_max_body_size 16m;": ""}
NGINX_THAT_DECODES = {"127.0.0.1:8080;": "127.0.0.1:8080/;"}
# Later versions of Caddy than Debian's add this suffix by themselves.
CADDY_THAT_ADDS_A_SUFFIX = {
    "encode gzip": 'encode gzip\n@gzip header Accept-Encoding *gzip*\nheader @gzip {\nETag `"$` `-gzip"`\ndefer\n}'
}
CADDY_THAT_STRIPS = {"reverse_proxy /pfdf/* 127.0.0.1:8080": "handle_path /pfdf/* {\nreverse_proxy 127.0.0.1:8080\n}"}

through_both = pytest.mark.parametrize("program", ["nginx", "caddy"])


class Site:
    """A node whose API root is a path at a proxy. Each test starts its own proxy there."""

    def __init__(self, folder):
        self.port = free_port()
        self.url = f"https://localhost:{self.port}/pfdf"
        self.tls = Authority(folder / "tls")
        self.server = Server(folder / "node", api_root=self.url, admin_token=ADMIN_TOKEN)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"))
    with site.server:
        yield site


@pytest.fixture
def put_in_front(site, stack, tmp_path):
    def start_proxy(program, edits=None, server=site.server):
        stack.enter_context(reverse_proxy(program, tmp_path, site.port, server, site.tls, edits))

    return start_proxy


@pytest.fixture
def visitor(site):
    with requests.Session() as session:
        session.trust_env = False
        session.verify = str(site.tls.ca)
        yield session


class Operator:
    """Runs commands through the proxy for an AF of its own. `wanted` gives each application's URLs."""

    def __init__(self, site, folder):
        self.af = unique("af")
        self._site = site
        self._file = folder / "catalogue.json"

    def run(self, command, wanted, *flags):
        self._file.write_text(json.dumps({app_id: {"urls": urls} for app_id, urls in wanted.items()}))
        connection = ["--url", self._site.url, "--ca", self._site.tls.ca]
        return run_pfdf(command, self._file, "--af", self.af, "--prune", *connection, *flags)

    def apply(self, wanted):
        """Return the failure code of each application that failed."""
        done = self.run("apply", wanted, "--yes", "--json")
        assert done.returncode in (0, 1), done.stderr
        failed = json.loads(done.stdout)["failed"]
        assert done.returncode == (1 if failed else 0)
        return failed

    def stored(self):
        """Each application's URLs, as the node itself has them."""
        found = {}
        for transaction in self._site.server.expect(200, "GET", f"{AF}/{self.af}/transactions"):
            for app_id, data in transaction["pfdDatas"].items():
                found[app_id] = data["pfds"]["urls"]["urls"]
        return found


@pytest.fixture
def operator(site, tmp_path):
    operator = Operator(site, tmp_path)
    yield operator
    site.server.request("DELETE", f"{AF}/{operator.af}/transactions")


def urls(name, kilobytes=1):
    """URLs of about this size in all. Both proxies compress an answer of 1 kB."""
    return [f"http://{name}/{number:05}/{'x' * 1000}" for number in range(kilobytes)]


# Compression


@pytest.mark.parametrize(("program", "edits"), [("nginx", {}), ("caddy", {}), ("caddy", CADDY_THAT_ADDS_A_SUFFIX)])
def test_if_match_works_through_a_proxy_that_compresses(site, put_in_front, operator, visitor, program, edits):
    put_in_front(program, edits)
    first, second, third = (application("tagged", pfd("urls", urls=urls(name))) for name in ("a", "b", "c"))
    with AfClient(site.url, operator.af, ca=site.tls.ca) as client:
        created = client.create([first])
        compressed = visitor.get(created.data["self"])
        assert compressed.headers["Content-Encoding"] == "gzip"

        client.replace(created.id, [second], if_match=created.etag)
        client.replace(created.id, [first], if_match=client.read(created.id).etag)
        read = client.read_application(created.id, "tagged")
        replaced = client.replace_application(created.id, "tagged", third, if_match=read.etag)
        with pytest.raises(PreconditionFailed):
            client.delete_application(created.id, "tagged", if_match=read.etag)
        client.delete_application(created.id, "tagged", if_match=replaced.etag)


@pytest.mark.parametrize(
    ("program", "edits"), [("nginx", {}), ("caddy", {}), ("caddy", CADDY_THAT_ADDS_A_SUFFIX | CADDY_THAT_STRIPS)]
)
def test_apply_adds_changes_and_removes_whatever_the_id(put_in_front, operator, program, edits):
    put_in_front(program, edits)
    ids = ["plain", "with space", *AWKWARD_IDS]
    for wanted in (
        {app_id: urls("old") for app_id in ids},
        {app_id: urls("new") for app_id in ids},
        {"last": urls("a")},
    ):
        assert operator.apply(wanted) == {}
        assert operator.stored() == wanted


# The size of requests


def test_apply_sends_smaller_requests_and_names_what_is_too_large_alone(put_in_front, operator):
    put_in_front("nginx", NGINX_WITH_ITS_DEFAULT_LIMIT)
    assert operator.apply({"grows": urls("grows"), "goes": urls("goes")}) == {}

    fitting = {f"app{number}": urls(f"app{number}", 300) for number in range(5)}
    too_large = {"huge": urls("huge", 1100), "grows": urls("grows", 1100)}
    assert operator.apply(too_large | fitting) == {"huge": "TOO_LARGE", "grows": "TOO_LARGE"}
    assert operator.stored() == fitting | {"grows": urls("grows")}


def test_the_plan_names_an_application_that_exceeds_the_limit_of_pfdf_itself(put_in_front, operator):
    put_in_front("nginx")
    wanted = {"huge": urls("huge", MAX_BODY_BYTES // 1000), "large": urls("large", 1100)}
    assert json.loads(operator.run("diff", wanted, "--json").stdout)["tooLarge"].keys() == {"huge"}

    done = operator.run("apply", wanted, "--yes")
    assert done.returncode == 1, done.stderr
    assert re.search(r"! huge needs a request of 16,\d+,\d+ bytes, and pfdf takes 16,000,000 at most", done.stdout)
    assert "! huge: TOO_LARGE (" in done.stdout
    assert operator.stored().keys() == {"large"}


# Ids in paths


def test_apply_tells_an_altered_url_from_a_change_by_someone_else(put_in_front, operator):
    put_in_front("nginx", NGINX_THAT_DECODES)
    # They are all alike, so that nothing but the id tells one from another.
    before = {app_id: urls("old") for app_id in ["plain", "with space", *AWKWARD_IDS]}
    altered = dict.fromkeys(AWKWARD_IDS, "URL_ALTERED")
    assert operator.apply(before) == {}

    assert operator.apply({"plain": urls("old"), "with space": urls("old")}) == altered
    assert operator.stored() == before
    assert operator.apply({app_id: urls("new") for app_id in before}) == altered
    assert operator.stored() == before | {"plain": urls("new"), "with space": urls("new")}


# The console, and the rest of the site


def links_in(page):
    links = re.findall(r'(?:href|action)="([^"]+)"', page.text)
    return {urljoin(page.url, link) for link in links if not link.startswith(("data:", "#"))}


def submit(visitor, page, **fields):
    """Post the page's last form, as a browser would."""
    form = re.findall(r'(?s)<form [^>]*method="post".*?</form>', page.text)[-1]
    action = re.search(r'action="([^"]+)"', form)
    form_token = re.search(r'name="form_token" value="([^"]+)"', form)[1]
    return visitor.post(urljoin(page.url, action[1] if action else ""), {"form_token": form_token, **fields})


@pytest.mark.parametrize(
    ("program", "edits"), [("nginx", {}), ("caddy", {}), ("nginx", NGINX_THAT_DECODES), ("caddy", CADDY_THAT_STRIPS)]
)
def test_the_console_stays_under_the_path_of_the_api_root(site, put_in_front, visitor, program, edits):
    put_in_front(program, edits)
    login = visitor.get(f"{site.url}/")
    assert login.url == f"{site.url}/console/login"
    overview = submit(visitor, login, token=ADMIN_TOKEN)
    assert (overview.status_code, overview.url) == (200, f"{site.url}/console/")
    assert [(cookie.path, cookie.secure) for cookie in visitor.cookies] == [("/pfdf/console", True)]

    links = links_in(overview) - {f"{site.url}/console/logout"}
    assert {f"{site.url}/docs/", f"{site.url}/console/static/console.css"} <= links
    for link in links:
        answer = visitor.get(link)
        assert (answer.status_code, answer.url) == (200, link)
    assert submit(visitor, overview).url == login.url


def test_the_console_can_still_be_entered_without_the_path(start, visitor):
    server = start(api_root="http://nef.example.com/edge/a%20b", admin_token=ADMIN_TOKEN)
    login = visitor.get(f"{server.url}/console/login")
    overview = submit(visitor, login, token=ADMIN_TOKEN)
    assert (overview.status_code, overview.url) == (200, f"{server.url}/edge/a%20b/console/")


@through_both
def test_a_proxy_does_not_open_the_administration_of_a_node_without_a_token(
    site, put_in_front, visitor, server, program
):
    put_in_front(program, {"/pfdf/": "/"}, server)
    answer = visitor.get(f"https://localhost:{site.port}/pfdf-admin/v1/status")
    assert answer.json()["cause"] == "ADMIN_TOKEN_NOT_SET"


@through_both
def test_the_link_to_a_websocket_works(site, put_in_front, operator, program):
    put_in_front(program)
    members = {"supportedFeatures": "C", "websockNotifConfig": {"requestWebsocketUri": True}}
    created = site.server.provision(application(unique()), af=operator.af, **members)
    trust = ssl.create_default_context(cafile=site.tls.ca)
    with connect(created["websockNotifConfig"]["websocketUri"], ssl=trust, proxy=None) as websocket:
        assert websocket.ping().wait(20)
