"""Subscriptions that nobody uses any more: identical ones give way, and an operator can end any."""

import json

from tests.support.parties import Smf
from tests.support.server import SMF, eventually, run_pfdf


def subscription_ids(server):
    return {subscriber["id"] for subscriber in server.status()["subscribers"]}


def id_of(link):
    return link.rpartition("/")[2]


def test_an_smf_that_subscribes_at_each_restart_keeps_only_its_newest_subscriptions(start, smf):
    server = start(max_subscriptions=10, workers=2)
    links = [server.subscribe(smf.uri) for _ in range(30)]
    assert subscription_ids(server) == set(map(id_of, links[-4:]))
    server.expect(404, "DELETE", links[0])
    server.subscribe(Smf().uri)


def test_subscriptions_that_differ_in_anything_are_all_kept(start, smf):
    server = start(max_identical_subscriptions=1)
    links = [
        server.subscribe(smf.uri),
        server.subscribe(f"{smf.uri}?x"),
        server.subscribe(smf.uri, features="1"),
        server.subscribe(smf.uri, "a"),
        server.subscribe(smf.uri, "a", "b"),
        server.subscribe(smf.uri, headers={"User-Agent": "SMF-north"}),
    ]
    assert subscription_ids(server) == set(map(id_of, links))


def test_identical_subscriptions_that_fill_the_cap_are_cleared_at_start(start, smf):
    server = start(max_subscriptions=8, max_identical_subscriptions=8)
    links = [server.subscribe(smf.uri) for _ in range(8)]
    server.expect(403, "POST", f"{SMF}/subscriptions", {"notifyUri": Smf().uri, "supportedFeatures": "0"})
    server.restart(max_identical_subscriptions=2)
    eventually(lambda: subscription_ids(server) == set(map(id_of, links[-2:])))
    server.subscribe(Smf().uri)


def test_the_command_ends_subscriptions_by_id_or_by_address(start, smf):
    server, stale = start(), Smf()
    kept, by_id = id_of(server.subscribe(smf.uri)), id_of(server.subscribe(smf.uri))
    by_address = [id_of(server.subscribe(f"{stale.uri}?secret={number}")) for number in range(2)]
    assert by_id in run_pfdf("status", url=server.url).stdout

    refused = run_pfdf("unsubscribe", by_id, "misspelt", url=server.url)
    assert (refused.returncode, "misspelt" in refused.stderr, len(subscription_ids(server))) == (2, True, 4)
    assert f"Ended the subscription {by_id}" in run_pfdf("unsubscribe", by_id, url=server.url).stdout
    ended = json.loads(run_pfdf("unsubscribe", stale.uri, "--json", url=server.url).stdout)
    assert ended == [{"id": subscription_id, "address": stale.uri} for subscription_id in by_address]
    assert subscription_ids(server) == {kept}
    assert f"subscription {by_id} for {smf.uri} is removed by an operator" in server.log
    server.expect(404, "DELETE", f"/pfdf-admin/v1/subscriptions/{by_id}")


def test_the_udr_cannot_be_unsubscribed(start):
    server = start(udr_url=Smf().url)
    refused = run_pfdf("unsubscribe", *subscription_ids(server), url=server.url)
    assert (refused.returncode, "PFDF_UDR_URL" in refused.stderr) == (2, True)
