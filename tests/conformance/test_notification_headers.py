"""The headers of TS 29.500 in notifications and in their answers, between a real server and model SMFs."""

import time
from email.utils import formatdate

import pytest

from pfdf.domain.delivery.overload import OVERLOADED
from pfdf.domain.features import SmfFeature, mask
from pfdf.domain.headers.timing import expiry_time
from tests.support.cores import Scp
from tests.support.listener import DROP, Listener
from tests.support.parties import Smf
from tests.support.server import Client, Server, application, eventually, unique

INSTANCE = "54804518-4191-46b3-955c-ac631f953ed8"
BINDING = f"bl=nf-instance; nfinst={INSTANCE}"
MAX_RETRY_AFTER = 3
LONGER_THAN_A_TEST = 600
PUSH_ABOVE_BYTES = 2000


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """One for all tests here, with short limits. It may call only 127.0.0.1, and its zone is ahead of UTC."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        running = Server(
            tmp_path_factory.mktemp("headers"),
            max_retry_after=MAX_RETRY_AFTER,
            stall_time=0.2,
            push_above_bytes=PUSH_ABOVE_BYTES,
            smf_callback_networks="127.0.0.1/32",
        )
        with running:
            yield running


@pytest.fixture
def scripted(stack):
    """Makes an SMF that gives these answers in turn, and then takes what it is sent. It notes when requests come."""

    def make(*answers):
        remaining = list(answers)

        def behave(_):
            smf.times.append(time.time())
            return remaining.pop(0) if remaining else None

        smf = Smf(behave)
        smf.times = []
        return stack.enter_context(smf)

    return make


def oci(seconds, metric=100):
    validity = f"Period-of-Validity: {seconds}s; Overload-Reduction-Metric: {metric}%"
    return {"3gpp-Sbi-Oci": f'Timestamp: "{formatdate(usegmt=True)}"; {validity}; NF-Instance: {INSTANCE}'}


def row(server, link):
    """The subscriber's row in the status; None if its subscription has ended."""
    return next((each for each in server.status()["subscribers"] if link.endswith(each["id"])), None)


def record_rows(server, link, smf):
    """A list that gets the subscriber's row in the status each time that the SMF is about to answer."""
    rows = []
    behave = smf.behave

    def record_and_behave(request):
        answer = behave(request)
        rows.append(row(Client(server.url), link))
        return answer

    smf.behave = record_and_behave
    return rows


def sent_at(request):
    return expiry_time(request.headers["3gpp-sbi-sender-timestamp"], "0")


def expires_at(request):
    return expiry_time(request.headers["3gpp-sbi-sender-timestamp"], request.headers["3gpp-sbi-max-rsp-time"])


def test_notifications_and_pushes_have_the_time_the_peers_and_the_binding(server, subscribe, smf):
    small, large = unique(), unique()
    headers = {"3gpp-Sbi-Binding": f"{BINDING}; scope=callback"}
    subscribe(smf.uri, small, large, features=mask(SmfFeature.NotificationPush), headers=headers)
    before = time.time()
    server.add(app_id=small)
    smf.wait(1)
    server.add({"pfdId": "p", "domainNames": [f"{number}.example.com" for number in range(200)]}, app_id=large)
    assert smf.wait(2).target.endswith("/notifypush")
    for request in smf.recorded():
        assert before - 0.001 <= sent_at(request) <= time.time()
        assert 0 < int(request.headers["3gpp-sbi-max-rsp-time"]) <= 5000
        assert request.headers["3gpp-sbi-routing-binding"] == BINDING
        peer_info = f"srcinst={server.status()['instanceId']}; dstinst={INSTANCE}"
        assert request.headers["3gpp-sbi-nf-peer-info"] == peer_info


def test_a_repeat_states_the_time_that_is_left_and_a_redirect_a_new_time(server, subscribe, stack, smf):
    answers = [DROP, (307, b"", {"Location": smf.uri})]

    def slowly(_):
        time.sleep(0.1)
        return answers.pop(0)

    first = stack.enter_context(Smf(slowly))
    app_id = unique()
    subscribe(first.uri, app_id)
    server.add(app_id=app_id)
    redirected = smf.wait(1)
    dropped, repeated = first.recorded()
    assert sent_at(dropped) + 0.09 < sent_at(repeated) < sent_at(redirected) - 0.09
    assert expires_at(repeated) == pytest.approx(expires_at(dropped), abs=0.05)
    assert expires_at(redirected) > expires_at(repeated) + 0.15


def test_a_notification_that_is_dropped_as_late_is_sent_again_and_blames_no_application(server, subscribe, stack):
    smf = stack.enter_context(Smf(lambda _: (504, {"status": 504, "cause": "TIMED_OUT_REQUEST"})))
    app_id = unique()
    link = subscribe(smf.uri, app_id)
    server.add(app_id=app_id)
    eventually(lambda: "TIMED_OUT_REQUEST" in (row(server, link)["lastError"] or ""))
    assert row(server, link)["failed"] == {}
    smf.behave = lambda _: None
    eventually(lambda: app_id in smf.held)


def test_a_binding_in_an_answer_is_stored_once_and_nothing_is_resent(server, subscribe, stack):
    smf = stack.enter_context(Smf(lambda _: (204, b"", {"3gpp-Sbi-Binding": "bl=nf-set; nfset=set2; scope=callback"})))
    app_ids = [unique() for _ in range(3)]
    link = subscribe(smf.uri, *app_ids, headers={"3gpp-Sbi-Binding": BINDING})
    for app_id in app_ids:
        server.add(app_id=app_id)
        server.wait_until_delivered()
    bindings = [request.headers["3gpp-sbi-routing-binding"] for request in smf.recorded()]
    assert bindings == [BINDING, "bl=nf-set; nfset=set2", "bl=nf-set; nfset=set2"]
    assert server.log.count(f"{row(server, link)['id']} has a new binding") == 1


def test_overloaded_smfs_are_left_alone_within_the_limit_and_then_caught_up(server, subscribe, scripted):
    smfs = [scripted((status, b"", oci(seconds=9999))) for status in (204, 503)]
    app_ids = [unique() for _ in range(3)]
    links = [subscribe(smf.uri, *app_ids) for smf in smfs]
    server.add(app_id=app_ids[0])
    eventually(lambda: all(smf.received for smf in smfs))
    server.provision(*map(application, app_ids[1:]))
    server.wait_until_delivered()
    assert [sorted(smf.held) for smf in smfs] == [sorted(app_ids[1:]), sorted(app_ids)]
    for smf, link in zip(smfs, links, strict=True):
        assert smf.times[1] - smf.times[0] >= MAX_RETRY_AFTER
        assert (len(smf.times), row(server, link)["lastError"]) == (2, None)
        assert f"{row(server, link)['id']} cannot be notified" not in server.log


def test_smfs_that_are_left_alone_show_as_overloaded_and_are_no_stall(start, scripted):
    server = start(max_retry_after=LONGER_THAN_A_TEST, stall_time=0.2)
    for status in (204, 503):
        server.subscribe(scripted((status, b"", oci(seconds=9999))).uri)
    server.add()
    eventually(lambda: all(each["lastError"] for each in server.status()["subscribers"]))
    server.provision(application("second"), application("third"))
    eventually(lambda: all(each["lagSeconds"] > 0.5 for each in server.status()["subscribers"]))

    status = server.status()
    assert status["stalled"] is None
    assert [(each["lastError"], each["failed"]) for each in status["subscribers"]] == [(OVERLOADED, {})] * 2


def test_an_scps_own_overload_does_not_hide_that_the_smf_is_unreachable(server, subscribe, scripted):
    scp_oci = 'Timestamp: "Tue, 04 Feb 2020 08:49:37 GMT"; Period-of-Validity: 60s; Overload-Reduction-Metric: 5%'
    answer = (
        504,
        {"status": 504, "cause": "TARGET_NF_NOT_REACHABLE"},
        {"3gpp-Sbi-Oci": f"{scp_oci}; SCP-FQDN: scp.example"},
    )
    app_id = unique()
    link = subscribe(scripted(*[answer] * 100).uri, app_id)
    server.add(app_id=app_id)
    assert "TARGET_NF_NOT_REACHABLE" in eventually(lambda: row(server, link)["lastError"])


def test_overload_information_on_a_temporary_redirect_is_obeyed(start, scripted, smf):
    server, app_id = start(max_retry_after=LONGER_THAN_A_TEST), unique()
    link = server.subscribe(scripted((307, b"", {"Location": smf.uri, **oci(seconds=9999)})).uri, app_id)
    server.add(app_id=app_id)
    eventually(lambda: row(server, link)["lastError"] == OVERLOADED)
    assert app_id in smf.held


def test_only_the_two_named_causes_end_a_subscription_and_only_after_five_seconds(server, subscribe, scripted):
    unknown = 404, {"status": 404, "cause": "SUBSCRIPTION_NOT_FOUND"}
    no_context = 400, {"status": 400, "cause": "RESOURCE_CONTEXT_NOT_FOUND"}
    disowning = [scripted(*[answer] * 100) for answer in (unknown, no_context)]
    overtaken = scripted(unknown, no_context)
    without_cause = scripted(*[404] * 100)
    app_id = unique()
    kept_links = [subscribe(smf.uri, app_id) for smf in (overtaken, without_cause)]
    ended_links = [subscribe(smf.uri, app_id) for smf in disowning]
    rows = [record_rows(server, link, smf) for link, smf in zip(ended_links, disowning, strict=True)]
    server.add(app_id=app_id)

    eventually(lambda: server.log.count("that it does not know it") == 2)
    assert [(bool(each[-1]["lastError"]), each[-1]["failed"]) for each in rows] == [(True, {})] * 2
    assert [row(server, link) for link in ended_links] == [None, None]
    assert all(smf.times[-1] - smf.times[0] >= 5 for smf in disowning)
    assert all(row(server, link) for link in kept_links)
    assert app_id in overtaken.held


@pytest.mark.parametrize(("status", "has_target_scp"), [(307, True), (308, True), (308, False)])
def test_a_redirect_to_another_scp_keeps_the_uri(server, subscribe, stack, scripted, status, has_target_scp):
    scp = stack.enter_context(Scp())
    if has_target_scp:
        body = {"cause": "SCP_REDIRECTION", "targetScp": scp.url}
        location = "http://127.0.0.1:1/to-be-ignored"
    else:
        body = {"cause": "SCP_REDIRECTION", "targetScp": 7}
        location = f"{scp.url}/notify"
    smf = scripted((status, body, {"Location": location}))
    app_id = unique()
    link = subscribe(smf.uri, app_id)
    server.add(app_id=app_id)
    server.wait_until_delivered()
    assert (app_id in smf.held, scp.targets(), row(server, link)["address"]) == (True, {smf.url}, smf.uri)


def test_our_own_scp_can_redirect_to_another_but_only_within_the_callback_rules(start, stack, smf):
    allowed = stack.enter_context(Scp())
    forbidden = stack.enter_context(Listener(host="127.0.0.2"))
    targets = [forbidden.url, allowed.url]
    own = stack.enter_context(Listener(lambda _: (308, {"cause": "SCP_REDIRECTION", "targetScp": targets[0]})))
    server = start(scp_url=own.url, smf_callback_networks="127.0.0.1/32")
    link = server.subscribe(smf.uri)
    app_id, _ = server.add()
    assert "the host is" in eventually(lambda: row(server, link)["lastError"])
    targets.pop(0)
    server.wait_until_delivered()
    assert (app_id in smf.held, allowed.targets(), forbidden.received) == (True, {smf.url}, [])
    assert row(server, link)["address"] == smf.uri


def test_a_retry_after_date_in_asctime_form_is_utc(server, subscribe, scripted):
    until = int(time.time()) + 2
    smf = scripted((429, b"", {"Retry-After": time.asctime(time.gmtime(until))}))
    app_id = unique()
    subscribe(smf.uri, app_id)
    server.add(app_id=app_id)
    smf.wait(2)
    assert smf.times[1] >= until


def test_malformed_headers_in_answers_stop_no_delivery(server, subscribe, scripted):
    names = "3gpp-Sbi-Oci", "3gpp-Sbi-Binding", "3gpp-Sbi-NF-Peer-Info", "Location"
    values = b"\xff\xfe", '";,' * 500, "9" * 3000, oci(seconds=-1)["3gpp-Sbi-Oci"]
    smfs = [scripted(*[(status, b"", dict.fromkeys(names, value)) for status in (429, 204)]) for value in values]
    app_ids = unique(), unique()
    for smf in smfs:
        subscribe(smf.uri, *app_ids, headers={"3gpp-Sbi-Binding": BINDING})
    for app_id in app_ids:
        server.add(app_id=app_id)
        server.wait_until_delivered()
    for smf in smfs:
        assert app_ids[1] in smf.held
        assert [request.headers["3gpp-sbi-routing-binding"] for request in smf.recorded()] == [BINDING] * 3
