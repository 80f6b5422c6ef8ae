"""`AfClient` and `SmfClient` against a real pfdf."""

import asyncio
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from pfdf.client import (
    AfClient,
    ApplicationsRefused,
    BadArgument,
    PfdfUnreachable,
    PreconditionFailed,
    RequestRefused,
    ResourceNotFound,
    SmfClient,
    UnexpectedAnswer,
    pfd_data,
)
from pfdf.client import smf as smf_module
from pfdf.client.remote import Remote
from tests.support.certificates import Authority
from tests.support.clients import read_as_af, read_as_smf
from tests.support.server import AF, Server, eventually, free_port, pfd, unique
from tests.support.tokens import AEF, Issuer, bearer_token

WAIT_SECONDS = 20  # It only keeps a failing test from hanging.
ISSUER = Issuer("ES256")


@pytest.fixture
def af(server):
    with AfClient(server.url, unique("a f/?")) as client:
        yield client


@pytest.fixture
def smf_client(server):
    with SmfClient(server.url) as client:
        yield client


@pytest.fixture
def quick_checks(monkeypatch):
    monkeypatch.setattr(smf_module, "_CHECK_INTERVAL_SECONDS", 0.05)
    monkeypatch.setattr(smf_module, "_RETRY_INTERVAL_SECONDS", 0.05)


def test_a_transaction_is_created_read_replaced_patched_and_deleted(af, server):
    first, second, third = unique(), unique(), unique()
    created = af.create([pfd_data(first, pfd(), allowed_delay=60), pfd_data(second, pfd())])
    assert af.read(created.id) == created
    assert created.applications[first]["allowedDelay"] == 60
    assert [(listed.id, list(listed.applications)) for listed in af.transactions([second])] == [(created.id, [second])]

    replaced = af.replace(created.id, [pfd_data(third, pfd())], if_match=created.etag)
    assert list(replaced.applications) == [third]
    patched = af.patch(created.id, {"pfdDatas": {first: pfd_data(first, pfd("new"))}}, if_match=replaced.etag)
    assert server.held([first, second, third]) == {first: {"new": pfd("new")}, third: {"p": pfd()}}

    af.delete(created.id, if_match=patched.etag)
    assert af.transactions() == []


def test_a_transaction_ends_with_its_last_application_or_with_all_others(af):
    application_id = unique()
    transaction = af.create([pfd_data(application_id, pfd())])
    af.create([pfd_data(unique(), pfd())])

    assert af.patch(transaction.id, {"pfdDatas": {application_id: None}}) is None
    assert len(af.transactions()) == 1
    af.delete_all()
    assert af.transactions() == []


@pytest.mark.parametrize("application_id", ["a b&c/d?e#f", "100%2C+\u00e9", "one,two", ".", ".."])
def test_an_application_with_any_id_is_read_changed_fetched_and_deleted(af, smf_client, application_id):
    transaction = af.create([pfd_data(application_id, pfd())])
    read = af.read_application(transaction.id, application_id)
    new_data = pfd_data(application_id, pfd("a"), pfd("b"))
    replaced = af.replace_application(transaction.id, application_id, new_data, if_match=read.etag)
    patched = af.patch_application(transaction.id, application_id, {"pfds": {"a": None}}, if_match=replaced.etag)

    assert [listed.id for listed in af.transactions([application_id])] == [transaction.id]
    assert smf_client.fetch(application_id)["pfds"] == [pfd("b")]
    assert list(smf_client.fetch_many([unique(), application_id])) == [application_id]
    assert smf_client.partial_pull({application_id: None})[application_id]["pfds"] == [pfd("b")]

    af.delete_application(transaction.id, application_id, if_match=patched.etag)
    with pytest.raises(ResourceNotFound):
        smf_client.fetch(application_id)


def test_an_unknown_id_with_a_comma_does_not_fetch_other_applications(server, smf_client):
    application_id, _ = server.add()

    assert smf_client.fetch_many([f"{application_id},other"]) == {}


def test_every_write_with_an_outdated_etag_fails(af):
    name = unique()
    data = pfd_data(name, pfd())
    transaction = af.create([data])
    writes = [
        (af.replace, [data]),
        (af.patch, {"pfdDatas": {name: None}}),
        (af.delete,),
        (af.replace_application, name, data),
        (af.patch_application, name, {"allowedDelay": 5}),
        (af.delete_application, name),
    ]
    for write, *arguments in writes:
        with pytest.raises(PreconditionFailed):
            write(transaction.id, *arguments, if_match='"outdated"')
    assert af.read(transaction.id) == transaction


def test_refused_applications_raise_whether_they_are_some_all_or_the_only_one(af, server):
    taken, _ = server.add()
    free = unique()
    with pytest.raises(ApplicationsRefused, match=f"'{taken}' .APP_ID_DUPLICATED.; the rest is stored") as some:
        af.create([pfd_data(taken, pfd()), pfd_data(free, pfd())])
    stored = some.value.transaction
    with pytest.raises(ApplicationsRefused, match="nothing was changed") as every:
        af.create([pfd_data(taken, pfd())])
    with pytest.raises(ApplicationsRefused) as lone:
        af.replace_application(stored.id, taken, pfd_data(taken, pfd()))

    reports = [{"externalAppIds": [taken], "failureCode": "APP_ID_DUPLICATED"}]
    errors = [some.value, every.value, lone.value]
    assert [(error.status, error.reports) for error in errors] == [(201, reports), (500, reports), (409, reports)]
    assert list(stored.applications) == [free]
    assert every.value.transaction is None


def test_a_refusal_carries_the_problem_details(smf_client):
    with pytest.raises(ResourceNotFound) as raised:
        smf_client.unsubscribe("none")

    assert (raised.value.status, raised.value.problem["cause"]) == (404, "SUBSCRIPTION_NOT_FOUND")


def test_an_answer_of_another_kind_of_server_is_unexpected(server):
    with AfClient(f"{server.url}/metrics?", "af") as af, pytest.raises(UnexpectedAnswer, match="is it a PFDF"):
        af.transactions()


def test_an_unreachable_pfdf_gets_advice_without_flags():
    url = f"http://127.0.0.1:{free_port()}"
    with AfClient(url, "af") as af, SmfClient(url) as smf:
        for call in (af.transactions, lambda: smf.fetch("a"), smf.follow):
            with pytest.raises(PfdfUnreachable, match=r"Connection refused.*Is the PFDF running") as raised:
                call()
            assert raised.value.status is None


def test_a_subscription_is_made_updated_and_ended(server, smf_client, smf):
    first, _ = server.add()
    second, _ = server.add()
    subscription = smf_client.subscribe(smf.uri, [first], immediate_report=True)
    eventually(lambda: first in smf.held)
    updated = smf_client.update(subscription.id, smf.uri, [second], immediate_report=True)
    eventually(lambda: second in smf.held)
    smf_client.unsubscribe(subscription.id)

    assert updated.data["applicationIds"] == [second]
    with pytest.raises(ResourceNotFound):
        smf_client.update(subscription.id, smf.uri)


# Following


def test_a_follower_catches_up_with_a_pfdf_that_restarts_and_has_lost_everything(start, tmp_path, quick_checks, caplog):
    server = start()
    server.add(app_id="video")
    with SmfClient(server.url) as smf:
        changes = smf.follow()
        assert changes.get(WAIT_SECONDS) == ("video", {}, {"p": pfd()})
        server.stop()
        eventually(lambda: not changes.in_sync)
        server.start(data_dir=tmp_path / "empty")
        assert changes.get(WAIT_SECONDS) == ("video", {"p": pfd()}, {})
        server.add(app_id="music")
        assert changes.get(WAIT_SECONDS) == ("music", {}, {"p": pfd()})
        assert changes.pfds == {"music": {"p": pfd()}}
        eventually(lambda: changes.in_sync)

    assert server.status()["subscribers"] == []
    assert "keep trying" in caplog.text


def test_unread_changes_are_merged_and_a_scripts_edits_do_not_reach_later_ones(af, smf_client):
    name = unique()
    transaction = af.create([pfd_data(name, pfd("a"), pfd("b"), pfd("c"))])
    with smf_client.follow([name]) as changes:
        next(changes)
        af.patch_application(transaction.id, name, {"pfds": {"b": None}})
        eventually(lambda: "b" not in changes.pfds[name])
        changes.pfds[name]["a"]["domainNames"].clear()  # The next notification is a delta, which leaves "a" out.
        af.patch_application(transaction.id, name, {"pfds": {"c": None}})
        eventually(lambda: "c" not in changes.pfds[name])
        (change,) = iter(lambda: changes.get(timeout=0), None)

    assert (change.event, list(change.old), change.new) == ("changed", ["a", "b", "c"], {"a": pfd("a")})


def test_a_follower_works_inside_an_event_loop_and_closing_it_ends_another_threads_loop(server, smf_client):
    name, _ = server.add()

    async def notebook_cell():
        with ThreadPoolExecutor() as threads:
            with smf_client.follow([name]) as changes:
                reading = threads.submit(list, changes)
            return reading.result(WAIT_SECONDS)

    assert [change.event for change in asyncio.run(notebook_cell())] == ["added"]


def test_an_error_in_the_token_function_ends_the_loop_over_the_changes(server, quick_checks):
    failures = []

    def token():
        if failures:
            raise failures.pop()
        return "any"

    with SmfClient(server.url, token=token) as smf, smf.follow([unique()]) as changes:
        failures.append(LookupError("no token today"))
        with pytest.raises(LookupError, match="no token today"):
            changes.get(WAIT_SECONDS)


CARELESS_SCRIPT = """
import logging, sys
import pfdf.cli
slow_modules = ["pyreqwest", "requests", "httpcore", "pfdf.client.af"]
assert sys.modules.keys().isdisjoint(slow_modules), "the commands would start slowly"
from pfdf.client import SmfClient
logging.basicConfig(filename=sys.argv[2], filemode="w")
changes = SmfClient(sys.argv[1]).follow(["anything"])
logging.warning("still logging")
"""


def test_a_script_that_closes_nothing_keeps_its_log_unsubscribes_and_ends_cleanly(server, tmp_path):
    def subscription_ids():
        return {subscriber["id"] for subscriber in server.status()["subscribers"]}

    before = subscription_ids()
    command = [sys.executable, "-c", CARELESS_SCRIPT, server.url, tmp_path / "log"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)

    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert "still logging" in (tmp_path / "log").read_text()
    eventually(lambda: subscription_ids() <= before)


def test_a_follower_that_is_given_what_was_held_reports_only_what_changed_meanwhile(start):
    server = start()
    for name in ("kept", "changed", "added"):
        server.add(app_id=name)
    held = {"kept": {"p": pfd()}, "changed": {"old": pfd("old")}, "removed": {"p": pfd()}}
    with SmfClient(server.url) as smf, smf.follow(held=held) as changes:
        eventually(lambda: "added" in changes.pfds)
        events = {change.application_id: change.event for change in iter(lambda: changes.get(timeout=0), None)}
        with smf.follow(["kept"], held=held) as narrow:
            assert (list(narrow.pfds), narrow.get(timeout=0)) == (["kept"], None)

    assert events == {"changed": "changed", "removed": "removed", "added": "added"}


def test_a_follower_disowns_the_subscription_of_a_crashed_one_at_its_port(start):
    server = start()
    address = f"127.0.0.1:{free_port()}"
    server.subscribe(f"http://{address}/crashed")
    with SmfClient(server.url) as smf, smf.follow(listen=address):
        server.add()
        eventually(lambda: len(server.status()["subscribers"]) == 1, 30)


def test_editing_a_change_does_not_edit_the_followers_copy(server, smf_client):
    name, _ = server.add()
    with smf_client.follow([name]) as changes:
        next(changes).new.clear()
        changes.pfds[name].clear()
        assert changes.pfds == {name: {"p": pfd()}}


def test_failing_to_unsubscribe_does_not_hide_why_the_block_ended(start, caplog):
    server = start()
    with pytest.raises(LookupError), SmfClient(server.url) as smf, smf.follow(), smf.follow():
        smf.follow()
        server.stop()
        raise LookupError
    assert "remains" in caplog.text


def test_closing_a_client_ends_another_threads_call_with_a_client_error():
    with socket.create_server(("127.0.0.1", 0)) as silent, ThreadPoolExecutor() as threads:
        with SmfClient(f"http://127.0.0.1:{silent.getsockname()[1]}") as smf:
            fetching = threads.submit(smf.fetch, "a")
            connection, _ = silent.accept()
        with connection, pytest.raises(BadArgument, match="closed"):
            fetching.result(WAIT_SECONDS)


INTERRUPTED_SCRIPT = """
import signal, socket, threading
from pfdf.client import SmfClient, smf
smf._TIMEOUT_SECONDS = 1000  # So the script ends only if Ctrl-C ends the request.
silent = socket.create_server(("127.0.0.1", 0))
connections = []
def press_ctrl_c():
    connections.append(silent.accept())
    signal.pthread_kill(threading.get_ident(), signal.SIGINT)  # The kernel may give it to any thread.
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=press_ctrl_c).start()
try:
    SmfClient(f"http://127.0.0.1:{silent.getsockname()[1]}").follow()
except KeyboardInterrupt:
    print("interrupted")
"""

FORKING_SCRIPT = """
import os, sys
from pfdf.client import BadArgument, SmfClient
smf = SmfClient(sys.argv[1])
changes = smf.follow(["anything"])
if os.fork() == 0:
    with smf.follow(["anything"]):
        assert smf.fetch_many(["anything"]) == {}
    try:
        changes.get()
    except BadArgument as error:
        sys.exit(print("after a fork" in str(error)))
print(os.wait()[1], changes.in_sync)
"""


@pytest.mark.parametrize(
    ("script", "output"),
    [(INTERRUPTED_SCRIPT, "interrupted\n"), (FORKING_SCRIPT, "True\n0 True\n")],
    ids=["^C", "fork"],
)
def test_a_script_does_not_hang(server, script, output):
    done = subprocess.run([sys.executable, "-c", script, server.url], capture_output=True, text=True, timeout=40)

    assert done.stdout == output, done.stderr


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda: AfClient("http://127.0.0.1:1", "af").create({"pfdDatas": [pfd_data("a", pfd())]}), "by their ids"),
        (lambda: AfClient("http://127.0.0.1:1", "af", token="Bearer abc"), "without the word Bearer"),
        (lambda: AfClient("http://127.0.0.1:1/3gpp-pfd-management/v1", "af"), "leave out /3gpp-pfd-management/v1"),
        (lambda: SmfClient("http://127.0.0.1:1/nnef-pfdmanagement/v1/"), "leave out /nnef-pfdmanagement/v1"),
    ],
)
def test_a_newcomers_mistake_gets_advice(mistake, advice):
    with pytest.raises(BadArgument, match=advice):
        mistake()


def test_the_reason_for_a_failed_connection_is_not_taken_from_the_callers_exception():
    try:
        raise LookupError("the script's own trouble")
    except LookupError:
        with pytest.raises(PfdfUnreachable, match="Connection refused"):
            AfClient(f"http://127.0.0.1:{free_port()}", "af").transactions()


def test_the_released_remote_takes_a_method_in_lower_case(server):
    remote = Remote(server.url, None, None, None, None)

    assert remote.call("delete", f"{AF}/{unique()}/transactions").status == 204


# Tokens and TLS


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("client") / "tls")


@pytest.fixture(scope="module")
def guarded(tls):
    folder = tls.ca.parent
    keys = folder / "issuer.pem"
    keys.write_bytes(ISSUER.pem)
    settings = {"tls_client_ca": tls.ca, "af_token_keys": keys, "sbi_token_keys": keys, "aef_id": AEF}
    with Server(folder, tls=tls, **settings) as running:
        yield running


@pytest.mark.parametrize("read", [read_as_af, read_as_smf])
def test_a_missing_ca_certificate_or_token_is_named_as_an_argument(guarded, tls, read):
    with pytest.raises(PfdfUnreachable, match="as `ca`"):
        read(guarded.url)
    with pytest.raises(PfdfUnreachable, match=r"^[^-]*$|`cert` and `key`"):  # The server may just close the connection.
        read(guarded.url, ca=tls.ca)
    with pytest.raises(RequestRefused, match=r"answered 401: .* as `token`"):
        read(guarded.url, ca=tls.ca, cert=tls.cert, key=tls.key)
    with pytest.raises(BadArgument, match=r"^cert and key: "):
        read(guarded.url, cert=tls.cert, key=tls.ca)


def test_a_token_function_is_asked_for_each_request(guarded, tls):
    files = {"ca": tls.ca, "cert": str(tls.cert), "key": tls.key}
    af_tokens = map(bearer_token, [ISSUER.af(exp=1), ISSUER.af()])
    smf_tokens = map(bearer_token, [ISSUER.smf(exp=1), ISSUER.smf()])
    with (
        AfClient(guarded.url, "af", token=lambda: next(af_tokens), **files) as af,
        SmfClient(guarded.url, token=lambda: next(smf_tokens), **files) as smf,
    ):
        for read in (af.transactions, lambda: smf.fetch_many(["a"])):
            with pytest.raises(RequestRefused, match="answered 401"):
                read()
            assert len(read()) == 0
