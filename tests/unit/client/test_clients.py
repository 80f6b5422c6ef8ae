"""What `AfClient` and `SmfClient` send, repeat and refuse to send, seen by a stand-in for another maker's PFDF."""

import subprocess
import sys

import pytest

from pfdf.client import AfClient, BadArgument, PfdfUnreachable, RequestRefused, SmfClient, UnexpectedAnswer, pfd_data
from tests.support.listener import DROP, HANG, Listener
from tests.support.server import AF, pfd

VIDEO = pfd_data("video", pfd())
TRANSACTION = {"self": "http://elsewhere.invalid/transactions/t%201", "pfdDatas": {"video": VIDEO}}
CREATED = (201, TRANSACTION, {"Location": TRANSACTION["self"]})
NOTIFY_URI = "http://127.0.0.1:9/notify"
SERVER_MODULES = (
    "pfdf.web pfdf.server pfdf.store pfdf.handlers pfdf.service pfdf.delivery connexion flask redis gunicorn"
    " granian pyreqwest starlette pydantic pfdf.client.listener"
)


def busy(status):
    return status, {"detail": "Busy."}, {"Retry-After": "0"}


def answering(*answers, **options):
    remaining = iter(answers)
    return Listener(lambda _: next(remaining), **options)


def create(url, **options):
    with AfClient(url, "af", **options) as af:
        return af.create([VIDEO])


def subscribe(url, **options):
    with SmfClient(url, **options) as smf:
        return smf.subscribe(NOTIFY_URI)


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr("pfdf.client.remote._DEFAULT_RETRY_AFTER_SECONDS", 0)


def test_importing_the_clients_loads_no_server_code():
    script = "import sys; from pfdf.client import AfClient, SmfClient; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()

    assert "pfdf.client.smf_client" in loaded
    assert set(loaded) & set(SERVER_MODULES.split()) == set()


@pytest.mark.parametrize("write", [create, subscribe])
@pytest.mark.parametrize(("answer", "error"), [(busy(503), RequestRefused), (DROP, PfdfUnreachable)])
def test_a_write_that_may_have_been_applied_is_not_repeated(write, answer, error):
    with Listener(lambda request: answer if request.method == "POST" else 204) as pfdf:
        with pytest.raises(error):
            write(pfdf.url)
        assert [request.method for request in pfdf.recorded()].count("POST") == 1


@pytest.mark.parametrize("write", [create, subscribe])
def test_a_write_waits_only_as_long_as_it_is_told_to(write):
    with Listener(lambda _: HANG) as pfdf, pytest.raises(PfdfUnreachable):
        write(pfdf.url, timeout=0.05)


@pytest.mark.parametrize(("write", "version"), [(create, "1.1"), (subscribe, "2")])
def test_a_write_is_repeated_after_a_429(write, version):
    with answering(busy(429), CREATED) as pfdf:
        assert write(pfdf.url).id == "t 1"
        assert [request.version for request in pfdf.recorded()] == [version, version]


def test_a_read_is_repeated_after_a_503_unless_there_is_no_time_for_that():
    with answering(busy(503), (200, []), busy(503), (200, []), busy(503)) as pfdf:
        with AfClient(pfdf.url, "af") as af, SmfClient(pfdf.url) as smf:
            assert af.transactions() == []
            assert smf.fetch_many(["video"]) == {}
        with SmfClient(pfdf.url, busy_timeout=0) as smf, pytest.raises(RequestRefused, match="503: Busy"):
            smf.fetch("video")


def test_a_pfdf_without_http2_gets_one_subscription():
    with Listener(lambda _: CREATED, speaks=["1.1"]) as pfdf:
        subscribe(pfdf.url)
        assert [request.method for request in pfdf.recorded()] == ["OPTIONS", "POST"]


def test_a_delete_that_a_redirect_turns_into_a_get_is_no_success():
    with (
        answering((302, b"", {"Location": "/moved"}), (200, TRANSACTION)) as pfdf,
        AfClient(pfdf.url, "af") as af,
        pytest.raises(UnexpectedAnswer, match="redirected a DELETE"),
    ):
        af.delete("1")


def test_dots_stay_escaped_and_a_patch_is_labelled_as_one():
    with answering(204) as pfdf, AfClient(pfdf.url, ".") as af:
        assert af.patch_application("1", "..", {"allowedDelay": 5}) is None
        (request,) = pfdf.recorded()

    assert request.target == f"{AF}/%2E/transactions/1/applications/%2E%2E"
    assert request.headers["content-type"] == "application/merge-patch+json"


def test_what_was_read_is_written_back_without_its_read_only_members():
    read = {"supportedFeatures": "1", "pfdDatas": {"video": {**VIDEO, "cachingTime": 60}}, "pfdReports": {}}
    with answering(204) as pfdf, AfClient(pfdf.url, "af") as af:
        af.replace("1", read)
        assert pfdf.recorded()[0].body == {"supportedFeatures": "1", "pfdDatas": {"video": VIDEO}}


def test_problem_details_that_are_labelled_as_plain_json_are_not_taken_for_reports():
    with answering((500, {"cause": "SYSTEM_FAILURE"})) as pfdf, pytest.raises(RequestRefused) as raised:
        create(pfdf.url)

    assert raised.value.problem == {"cause": "SYSTEM_FAILURE"}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda af, smf: af.delete(""), "an id must be a string that is not empty"),
        (lambda af, smf: af.create(VIDEO), "content: expected a list of applications"),
        (lambda af, smf: af.create([VIDEO, VIDEO]), "the externalAppId 'video' is given twice"),
        (lambda af, smf: af.patch("1", {"pfdDatas": {1, 2}}), "the request cannot be written as JSON"),
        (lambda af, smf: pfd_data("video", {"urls": ["a"]}), "expected a dictionary with `pfdId`"),
        (lambda af, smf: smf.fetch_many("video"), "application_ids: expected a list"),
        (lambda af, smf: smf.follow([]), "application_ids: the list is empty"),
        (lambda af, smf: smf.follow(listen="nonsense"), "listen: expected HOST:PORT"),
        (lambda af, smf: smf.close() or smf.fetch("video"), "this SmfClient is closed"),
        (lambda af, smf: AfClient("ftp://127.0.0.1", "af"), "url: expected something like"),
        (lambda af, smf: AfClient("127.0.0.1", "af", ca="missing.pem"), "ca: there is no file missing.pem"),
        (lambda af, smf: SmfClient("127.0.0.1", ca=__file__), "ca: cannot read a PEM certificate"),
        (lambda af, smf: SmfClient("127.0.0.1", scp="nonsense"), "scp: expected an http or https URL"),
    ],
)
def test_a_bad_argument_is_named_and_nothing_is_sent(mistake, message):
    with Listener() as pfdf, AfClient(pfdf.url, "af") as af, SmfClient(pfdf.url) as smf:
        with pytest.raises(BadArgument, match=f"^{message}"):
            mistake(af, smf)
        assert pfdf.recorded() == []
