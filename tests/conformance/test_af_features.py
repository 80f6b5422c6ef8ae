"""TS 29.122: negotiation, allowed delays, quotas and the mapping of ids."""

import pytest

from tests.support.server import AF, Server, application, pfd, transaction, unique

SNI = {**pfd(), "dnProtocol": "TLS_SNI"}


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    afs = {"patient": {"min_allowed_delay": 100}, "few": {"max_applications": 2}, "small": {"max_pfds": 3}}
    ids = {"outer": "inner", "alias": "inner"}
    with Server(
        tmp_path_factory.mktemp("af"), caching_time=60, min_allowed_delay=10, afs=afs, internal_ids=ids
    ) as running:
        yield running


@pytest.mark.parametrize(
    ("theirs", "agreed"), [("ff7f", "7F"), ("", "0"), ("4", "0"), ("C", "C"), ("10", "0"), ("12", "12")]
)
def test_negotiation_drops_a_feature_without_its_prerequisite(server, theirs, agreed):
    body = server.provision(application(unique()), supportedFeatures=theirs)
    assert body["supportedFeatures"] == server.expect(200, "GET", body["self"])["supportedFeatures"] == agreed


def test_supp_feat_filters_the_list(server, smf):
    af, key = unique("af"), unique()
    server.provision(application(key, SNI), af=af, supportedFeatures="1", notificationDestination=smf.uri)
    for query, features, expected in (("", "1", SNI), ("?supp-feat=23", "23", SNI), ("?supp-feat=20", "20", pfd())):
        (found,) = server.expect(200, "GET", f"{AF}/{af}/transactions{query}")
        assert (found["supportedFeatures"], found["pfdDatas"][key]["pfds"]["p"]) == (features, expected)
        assert ("notificationDestination" in found) == (features != "20")


def test_a_delay_below_the_caching_time_is_flagged_only_where_smfs_just_pull(tuned, smf):
    pulled, notified, relaxed = unique(), unique(), unique()
    tuned.subscribe(smf.uri, notified)
    delays = {pulled: 59, notified: 59, relaxed: 60}
    datas = tuned.provision(*(application(key, allowedDelay=delay) for key, delay in delays.items()))["pfdDatas"]
    assert {key: data.get("cachingTime") for key, data in datas.items()} == {pulled: 60, notified: None, relaxed: None}
    assert tuned.held(delays).keys() == delays.keys()


def test_short_delay(tuned):
    hasty, fine = unique(), unique()
    body = tuned.provision(application(hasty, allowedDelay=9), application(fine, allowedDelay=10))
    assert body["pfdReports"] == {
        "SHORT_DELAY": {"externalAppIds": [hasty], "failureCode": "SHORT_DELAY", "cachingTime": 10}
    }
    assert tuned.fetch(hasty) is None
    report = tuned.expect(403, "PUT", body["pfdDatas"][fine]["self"], application(fine, pfd("new"), allowedDelay=0))
    assert report["failureCode"] == "SHORT_DELAY"
    after = tuned.expect(
        200, "PUT", body["self"], transaction(application(fine, pfd("new"), allowedDelay=0), application(hasty))
    )
    assert after["pfdDatas"][fine]["pfds"] == {"p": pfd()}
    (report,) = tuned.expect(
        500, "POST", f"{AF}/patient/transactions", transaction(application(unique(), allowedDelay=99))
    )
    assert report["cachingTime"] == 100


def test_a_quota_on_applications_spans_an_afs_transactions(tuned):
    a, b, c = unique(), unique(), unique()
    tuned.provision(application(a), af="few")
    body = tuned.provision(application(b), application(c), af="few")
    assert body["pfdReports"]["RESOURCE_LIMITATION"]["externalAppIds"] == [c]
    swapped = tuned.expect(200, "PATCH", body["self"], {"pfdDatas": {c: application(c), b: None}})
    assert list(swapped["pfdDatas"]) == [c]
    tuned.expect(204, "DELETE", f"{AF}/few/transactions")
    assert "pfdReports" not in tuned.provision(application(a), application(b), af="few")


def test_a_quota_on_pfds(tuned):
    key = unique()
    link = tuned.provision(application(key, *map(pfd, "abc")), af="small")["pfdDatas"][key]["self"]
    assert tuned.expect(500, "PATCH", link, {"pfds": {"d": pfd("d")}})["failureCode"] == "RESOURCE_LIMITATION"
    tuned.expect(200, "PATCH", link, {"pfds": {"a": None, "d": pfd("d")}})


def test_smfs_see_the_internal_id_and_afs_the_external_one(tuned, smf):
    tuned.subscribe(smf.uri, "inner", "outer")
    body = tuned.provision(application("outer"), application("alias"))
    assert body["pfdReports"]["APP_ID_DUPLICATED"]["externalAppIds"] == ["alias"]
    assert smf.wait().body == [{"applicationId": "inner", "pfds": [pfd()]}]
    assert list(tuned.held(["outer", "inner"])) == ["inner"]
    tuned.expect(500, "PATCH", body["self"], transaction(application("inner")))
    tuned.expect(404, "DELETE", f"{body['self']}/applications/inner")

    tuned.restart(internal_ids={})
    assert tuned.expect(200, "GET", body["pfdDatas"]["outer"]["self"])["externalAppId"] == "outer"
    tuned.expect(204, "DELETE", body["self"])
    assert tuned.held(["outer", "inner"]) == {}
