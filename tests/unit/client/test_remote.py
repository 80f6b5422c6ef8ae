"""What the commands say about a bad URL or token, and about a server that refuses or is no PFDF."""

from urllib.parse import parse_qs, urlsplit

import pytest

from pfdf.cli.provisioner import Provisioner
from pfdf.client.catalogue import read_all
from pfdf.client.remote import refusal
from pfdf.errors import PfdfError, SetupError
from tests.support.listener import Listener
from tests.support.remotes import remote_at
from tests.support.server import SMF, pfd


@pytest.mark.parametrize("url", ["ftp://127.0.0.1", "127.0.0.1:port", "http://[::1", "http://me:secret@127.0.0.1"])
def test_a_bad_url_is_refused_without_being_repeated(url):
    with pytest.raises(SetupError, match=r"^--url or PFDF_URL: expected something like http://127.0.0.1:8080$"):
        remote_at(url)


@pytest.mark.parametrize("token", ["two\nlines", "s\u00e9cret"])
def test_a_token_that_fits_no_header_is_refused(token):
    with pytest.raises(SetupError, match="the token must be one line of ASCII"):
        remote_at("127.0.0.1:8080", token=token)


def test_a_web_page_is_not_taken_for_an_answer():
    with Listener(lambda _: (200, b"<html>")) as site, pytest.raises(PfdfError, match="other than JSON: is it a PFDF"):
        remote_at(site.url).call("GET", "/")


def test_other_json_is_not_taken_for_transactions():
    with Listener(lambda _: (200, {"a": 1})) as site, pytest.raises(PfdfError, match="a list of transactions"):
        Provisioner(remote_at(site.url), "af").read_applications()


def test_a_pfdf_that_asks_for_too_long_a_wait_is_not_asked_again():
    with Listener(lambda _: (503, {"detail": "Busy."}, {"Retry-After": "3600"})) as pfdf:
        with pytest.raises(PfdfError, match=r"answered 503: Busy\."):
            remote_at(pfdf.url).call("GET", "/")
        assert len(pfdf.recorded()) == 1


@pytest.mark.parametrize(
    ("invalid_params", "ending"),
    [([{"param": "/a"}, {"param": "/b"}], " (/a, /b)"), (["/a"], ""), ("/a", ""), (7, "")],
)
def test_a_refusal_names_the_forbidden_places_if_they_are_well_formed(invalid_params, ending):
    error = refusal(403, {"detail": "Not yours.", "invalidParams": invalid_params})

    assert str(error) == f"the PFDF answered 403: Not yours.{ending}"


def pfdf_with(application_ids, *, serves_smfs):
    """A stand-in with the admin API's list and its single applications, and perhaps with Fetch."""

    def answer(request):
        target = urlsplit(request.target)
        query = parse_qs(target.query)
        if target.path == f"{SMF}/applications":
            found = [{"applicationId": name, "pfds": [pfd()]} for name in query["application-ids"][0].split(",")]
            return (200, found) if serves_smfs else (403, {"detail": "For SMFs only."})
        if "offset" in query:
            rest = application_ids[int(query["offset"][0]) :]
            return 200, {"applications": [{"id": name, "externalId": None} for name in rest]}
        return 200, {"pfds": [pfd()]}

    return Listener(answer)


def test_a_large_catalogue_is_fetched_whole_with_urls_that_servers_accept():
    application_ids = [f"{number:0100}" for number in range(200)]
    with pfdf_with(application_ids, serves_smfs=True) as pfdf:
        catalogue = read_all(remote_at(pfdf.url), print)

    assert sorted(catalogue.applications) == application_ids
    assert max(len(request.target) for request in pfdf.received) < 8192


def test_the_admin_api_alone_is_enough_to_read_the_catalogue():
    with pfdf_with(["a", "b"], serves_smfs=False) as pfdf:
        catalogue = read_all(remote_at(pfdf.url), print)

    assert catalogue.applications == {"a": {"p": pfd()}, "b": {"p": pfd()}}
