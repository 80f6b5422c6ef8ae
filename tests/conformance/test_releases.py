"""Serving, regenerating from and comparing with the official files of each release."""

import shutil
from contextlib import ExitStack

import pytest
import yaml

from pfdf.openapi.bundle import OWN_SPECS, bundle_all
from pfdf.openapi.compare import compare
from tests.support.checkout import copy_checkout, regenerate, type_check
from tests.support.official import AF_FILE, SMF_FILE, reference_folder
from tests.support.parties import Smf
from tests.support.server import AF, SERVE, SMF, Server, application, eventually, pfd, unique

FEATURES = {
    "Rel-15": ("1", "0"),
    "Rel-16": ("F", "1F"),
    "Rel-17": ("7F", "7F"),
    "Rel-18": ("7F", "7F"),
    "Rel-19": ("7F", "7F"),
}


def main_job(server, stack):
    """Each message is checked against the server's release, which allows no member of a later one."""
    release, smf, key = server.release, stack.enter_context(Smf(release=server.release)), unique()
    asked = {"notifyUri": smf.uri, "supportedFeatures": "7F", "immRep": True}
    subscribed = server.request("POST", f"{SMF}/subscriptions", asked)
    sni = {**pfd(), "dnProtocol": "TLS_SNI"}
    created = server.provision(application(key, sni), supportedFeatures="7F", notificationDestination=smf.url)
    assert (subscribed.json()["supportedFeatures"], created["supportedFeatures"]) == FEATURES[release]
    assert ("immRep" in subscribed.json()) == (release == "Rel-19")
    server.expect(200, "PATCH", created["pfdDatas"][key]["self"], {"pfds": {"q": pfd("q")}})
    expected = {key: {"p": pfd() if release == "Rel-15" else sni, "q": pfd("q")}}
    assert server.held([key]) == server.held([key], "7F") == expected
    eventually(lambda: smf.held == expected)

    for since, method, target, body in (
        ("Rel-16", "PUT", subscribed.headers["Location"], asked),
        ("Rel-17", "POST", f"{SMF}/applications/partialpull", [{"applicationId": key}]),
        ("Rel-17", "PATCH", created["self"], {}),
    ):
        refusal = 501 if method == "PUT" else 405  # Before Release 16, no resource of the SMFs' API takes a PUT.
        server.expect(200 if release >= since else refusal, method, target, body)
    narrowed = server.expect(200, "GET", f"{AF}/af/transactions?external-app-ids=other")
    assert (narrowed == []) == (release >= "Rel-17")
    server.expect(204, "DELETE", f"{AF}/af/transactions")
    eventually(lambda: smf.held == {})


@pytest.mark.parametrize("release", FEATURES)
def test_each_release_is_served_from_its_unedited_files(start, stack, release):
    main_job(start(specs=reference_folder() / release, release=release, caching_time=5), stack)


def test_an_older_release_hides_what_a_newer_one_stored(start, smf):
    server = start()
    members = {
        "supportedFeatures": "7F",
        "notificationDestination": smf.url,
        "websockNotifConfig": {"requestWebsocketUri": True},
    }
    link = server.provision(application("a", {**pfd(), "dnProtocol": "TLS_SNI"}), **members)["self"]
    server.release = "Rel-15"
    server.restart(specs=reference_folder() / "Rel-15")
    assert server.fetch("a")["pfds"] == [pfd()]
    assert server.expect(200, "GET", link).keys() == {"self", "supportedFeatures", "pfdDatas"}


def generated_files(checkout):
    return {path.name: path.read_bytes() for path in (checkout / "generated").iterdir() if path.is_file()}


@pytest.mark.long
def test_a_copy_regenerated_from_each_release_type_checks_serves_and_comes_back(tmp_path):
    """The releases take turns in one copy, so that they share mypy's cache."""
    checkout = copy_checkout(tmp_path / "copy")
    original = generated_files(checkout)
    reports = {}
    for release in reversed(FEATURES):
        specs = reference_folder() / release
        regenerated = regenerate(checkout, "--specs", specs)
        reports[release] = regenerated.stdout
        assert "Rebuilt" in regenerated.stdout, (release, regenerated.stderr)
        assert "no handler" not in regenerated.stdout
        checked = type_check(checkout)
        assert checked.returncode == 0, (release, checked.stdout)
        with Server(checkout, SERVE, release=release, data_dir=tmp_path / release) as server, ExitStack() as stack:
            main_job(server, stack)
    removals = [release for release in reports if "smf: removed member PfdSubscription.immRep" in reports[release]]
    assert removals == ["Rel-18"]
    assert regenerate(checkout, "--specs", specs, "--check").returncode == 0  # The same bytes a second time.

    assert regenerate(checkout).returncode == 0
    assert generated_files(checkout) == original


def test_a_made_up_next_release_is_reported(start, tmp_path):
    checkout, specs = copy_checkout(tmp_path / "copy"), shutil.copytree(OWN_SPECS, tmp_path / "Rel-20")
    smf, af = (yaml.safe_load((specs / name).read_text()) for name in (SMF_FILE, AF_FILE))
    smf["paths"]["/digest"] = {"get": {"responses": {"204": {"description": "New."}}}}
    smf["paths"]["/applications"]["get"]["parameters"].append(
        {"name": "since", "in": "query", "schema": {"type": "string"}}
    )
    af["components"]["schemas"]["Pfd"]["properties"]["priority"] = {"type": "integer"}
    af["components"]["schemas"]["Pfd"]["properties"]["urls"]["maxItems"] = 1
    af["components"]["schemas"]["FailureCode"]["anyOf"][0]["enum"].append("TOO_LATE")
    for name, document in ((SMF_FILE, smf), (AF_FILE, af)):
        (specs / name).write_text(yaml.safe_dump(document))

    assert regenerate(checkout, "--specs", specs).stdout.splitlines()[:-1] == [
        "af: added member Pfd.priority",
        "af: changed constraint Pfd.urls: maxItems unset -> 1",
        "af: changed constraint PfdReport.failureCode: anyOf.0.enum gains TOO_LATE",
        "smf: added parameter GET /applications query since",
        "smf: added operation GET /digest",
        "smf: no handler for GET /digest",
    ]
    assert "priority: NotRequired[int]" in (checkout / "generated/af.py").read_text()
    server = start(specs=specs, release=None)
    server.expect(501, "GET", f"{SMF}/digest")
    server.expect(200, "GET", f"{SMF}/applications?application-ids=a&since=x")
    server.expect(400, "PATCH", server.add()[1], {"pfds": {"p": {"urls": ["a", "b"]}}})


def test_our_specs_agree_with_official_rel_19():
    """The official files have more only in members that we neither read nor write."""
    problem = {"type", "instance"}
    unused = {
        "af": {
            "ProblemDetails": problem | {"supportedFeatures"},
            "LocationArea": {"geographicAreas", "civicAddresses"},
            "LocationArea5G": {"geographicAreas", "civicAddresses"},
            "NetworkAreaInfo": {"gRanNodeIds"},
        },
        "smf": {
            "ProblemDetails": problem
            | {"accessTokenError", "accessTokenRequest", "nrfId", "supportedApiVersions", "noProfileMatchInfo"},
            "RedirectResponse": {"targetScp", "targetSepp"},
        },
    }
    ours, theirs = bundle_all(OWN_SPECS), bundle_all(reference_folder() / "Rel-19")
    for api, types in unused.items():
        found = {str(change) for change in compare(ours[api], theirs[api])}
        if api == "smf":  # We list the one kind of network function that we write.
            (kinds,) = (
                line
                for line in found
                if line.startswith("changed constraint PfdContent.sourceNfType: anyOf.0.enum gains")
            )
            found.remove(kinds)
        assert found == {f"added member {name}.{member}" for name, members in types.items() for member in members}
