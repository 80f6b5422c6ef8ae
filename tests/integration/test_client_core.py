"""What all clients and the commands do alike, since they share one core."""

import asyncio
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from urllib.parse import parse_qs, urlsplit

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from pfdf import client
from pfdf.client import AfClient, BadArgument, ClientError, PfdfUnreachable, RequestRefused, SmfClient, pfd_data
from pfdf.client.remote import Remote
from tests.support.certificates import Authority
from tests.support.checkout import ROOT
from tests.support.clients import read_as_af, read_as_smf
from tests.support.listener import HANG, Listener
from tests.support.server import pfd, unique

WAIT_SECONDS = 20  # It only keeps a failing test from hanging.


def read_as_async_af(url, **options):
    async def read():
        async with client.AsyncAfClient(url, "af", **options) as af:
            return await af.transactions()

    return asyncio.run(read())


def read_as_async_smf(url, **options):
    async def read():
        async with client.AsyncSmfClient(url, **options) as smf:
            return await smf.fetch_many(["a"])

    return asyncio.run(read())


def read_as_command(url, token=None, ca=None):
    return Remote(url, token, ca, None, None).call("GET", "/").body


each_client = pytest.mark.parametrize(
    "read", [read_as_af, read_as_smf, read_as_async_af, read_as_async_smf, read_as_command]
)

# Processes

FORKING_SCRIPT = """
import os, sys
from pfdf.client import AfClient, SmfClient, pfd_data
url, af_id = sys.argv[1:]
af, smf = AfClient(url, af_id, timeout=10), SmfClient(url)
names = [f"{af_id}-{number}" for number in range(4)]
transaction = af.create([pfd_data(name, {"pfdId": "p", "domainNames": ["a.example.com"]}) for name in names])

def read(name):
    for _ in range(20):
        assert af.read_application(transaction.id, name).data["externalAppId"] == name
        assert smf.fetch(name)["applicationId"] == name

read(names[0])
for name in names:
    if os.fork() == 0:
        read(name)
        af.close()
        smf.close()
        sys.exit()
print([os.wait()[1] for _ in names])
read(names[0])
"""


def run_script(script, *arguments):
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_each_fork_gets_the_answers_to_its_own_requests(server):
    assert run_script(FORKING_SCRIPT, server.url, unique()) == "[0, 0, 0, 0]\n"


FOLLOWING_SCRIPT = """
import sys, threading
from pfdf.client import SmfClient
with SmfClient(sys.argv[1]) as smf, smf.follow() as changes:
    next(changes)
print(threading.active_count(), sys.modules.keys() & {"granian", "pyreqwest"})
"""


def test_a_follower_leaves_nothing_running(server):
    server.add()

    assert run_script(FOLLOWING_SCRIPT, server.url) == "1 set()\n"


# Long lists of ids


def test_any_number_of_ids_can_be_asked_for(server):
    names = [unique("x" * 80) for _ in range(300)]
    unknown = [unique("y" * 80) for _ in range(700)]
    with AfClient(server.url, unique()) as af, SmfClient(server.url) as smf:
        created = af.create([pfd_data(name, pfd()) for name in names])
        assert list(smf.fetch_many(unknown + names)) == names
        (listed,) = af.transactions(names[1:] + unknown)
        af.delete_all()

    assert (listed.id, set(listed.applications)) == (created.id, set(names[1:]))


@pytest.mark.parametrize("status", [404, 414])
def test_a_pfdf_that_refuses_a_list_still_gives_what_it_has(status):
    def answer(request):
        names = parse_qs(urlsplit(request.target).query)["application-ids"][0].split(",")
        if "unknown" in names:
            return status if len(names) > 1 else 404, {}
        return 200, [{"applicationId": name} for name in names]

    with Listener(answer) as pfdf, SmfClient(pfdf.url) as smf:
        assert list(smf.fetch_many(["a", "unknown", "b", "c"])) == ["a", "b", "c"]


def test_a_wrong_path_is_not_taken_for_unknown_ids(server):
    with pytest.raises(client.ResourceNotFound):
        read_as_smf(f"{server.url}/wrong")


# TLS


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path / "tls")


def nothing(_request):
    return 200, []


@each_client
def test_a_self_signed_certificate_serves_as_its_own_ca(read, authority):
    key = serialization.load_pem_private_key(authority.key.read_bytes(), None)
    name = x509.Name.from_rfc4514_string("CN=pfdf")
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    builder = builder.add_extension(x509.BasicConstraints(True, None), True)  # As `openssl req -x509` does.
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False)
    authority.cert.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))

    with Listener(nothing, tls=authority.server_context()) as pfdf:
        assert not read(pfdf.url, ca=authority.cert)


@each_client
def test_the_systems_cas_are_trusted_unless_a_ca_is_given(read, authority, tmp_path, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.ca))
    with Listener(nothing, tls=authority.server_context()) as pfdf:
        assert not read(pfdf.url)
        with pytest.raises(PfdfUnreachable, match="its CA"):
            read(pfdf.url, ca=Authority(tmp_path / "other").ca)


@each_client
def test_a_script_that_logs_everything_does_not_log_its_headers(read, caplog):
    caplog.set_level("DEBUG")
    with Listener(nothing) as pfdf:
        read(pfdf.url, token="secret")

    assert [record for record in caplog.records if record.name.startswith("hpack")] == []
    assert "secret" not in caplog.text


# Redirects


def with_token_only(request):
    return (200, []) if request.headers.get("authorization") == "Bearer secret" else (401, {})


def draining_to(sibling, **options):
    return Listener(lambda request: (307, b"", {"Location": sibling.url + request.target}), **options)


@each_client
def test_the_token_follows_a_redirect_on_the_same_host(read):
    with Listener(with_token_only) as sibling, draining_to(sibling) as node:
        assert not read(node.url, token="secret")


@each_client
def test_the_token_follows_a_redirect_to_a_host_that_the_given_ca_vouches_for(read, tmp_path, monkeypatch):
    authority = Authority(tmp_path / "tls", hosts=("127.0.0.1", "127.0.0.2"))
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.ca))
    tls = authority.server_context()
    with Listener(with_token_only, host="127.0.0.2", tls=tls) as sibling, draining_to(sibling, tls=tls) as node:
        assert not read(node.url, token="secret", ca=authority.ca)
        with pytest.raises(RequestRefused, match="If you trust"):
            read(node.url, token="secret")


@each_client
def test_another_host_does_not_get_the_token_and_the_error_says_what_to_do(read):
    with Listener(with_token_only, host="127.0.0.2") as sibling, draining_to(sibling) as node:
        with pytest.raises(RequestRefused, match=f"If you trust {sibling.url}, give it as (--)?url"):
            read(node.url, token="secret")
        assert "authorization" not in sibling.recorded()[0].headers


@each_client
def test_a_redirect_does_not_leave_tls(read, authority):
    with Listener(nothing) as sibling, draining_to(sibling, tls=authority.server_context()) as node:
        with pytest.raises(PfdfUnreachable, match="from https to http"):
            read(node.url, ca=authority.ca)
        assert sibling.recorded() == []


def test_an_scp_may_redirect_to_another_scp():
    with Listener(with_token_only) as second:
        redirect = (307, {"cause": "SCP_REDIRECTION", "targetScp": second.url})
        with Listener(lambda _: redirect) as first:
            assert read_as_smf("http://127.0.0.1:9", scp=first.url, token="secret") == {}
        assert second.recorded()[0].headers["3gpp-sbi-target-apiroot"] == "http://127.0.0.1:9"


# HTTP


@pytest.mark.parametrize("read", [read_as_smf, read_as_async_smf])
@pytest.mark.parametrize("version", ["2", "1.1"])
def test_an_smf_speaks_the_only_version_that_a_pfdf_has(read, version):
    with Listener(nothing, speaks=[version]) as pfdf:
        assert read(pfdf.url) == {}


@each_client
def test_a_proxys_error_page_keeps_its_status(read):
    with Listener(lambda _: (413, b"<html>")) as proxy, pytest.raises(ClientError) as raised:
        read(proxy.url)

    assert raised.value.status == 413


def test_a_body_that_pfdf_refuses_before_its_end_gets_its_413(server):
    with AfClient(server.url, unique()) as af, pytest.raises(RequestRefused) as raised:
        af.create([pfd_data("large", {"pfdId": "p", "urls": ["x" * 30_000_000]})])

    assert raised.value.status == 413


# Patches

MISSPELT_PATCHES = """
from pfdf.client import AfClient, AsyncAfClient, pfd_data
def write(af: AfClient, async_af: AsyncAfClient) -> None:
    af.patch("1", {"pfdDatas": {"a": None, "b": pfd_data("b"), "c": {"pfds": {"p": None, "q": {"urls": None}}}}})
    af.patch_application("1", "a", af.read_application("1", "a").data)
    af.patch("1", {"pfdData": {}})
    af.patch_application("1", "a", {"allowedDelai": 5})
    _ = async_af.patch_application("1", "a", {"pfds": {"p": {"domainName": []}}})
"""


def test_mypy_finds_a_misspelt_member_of_a_patch(tmp_path):
    script = tmp_path / "patches.py"
    script.write_text(MISSPELT_PATCHES)
    command = [sys.executable, "-m", "mypy", "--no-error-summary", script]
    lines = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.splitlines()

    assert {line.split(":")[1] for line in lines} == {"6", "7", "8"}, lines


@pytest.mark.parametrize(
    ("changes", "hint"),
    [
        ({"pfdData": {}}, "mean `pfdDatas`"),
        ({"pfdDatas": {"a": {"urls": []}}}, "another depth"),
        ({"pfdDatas": {"a": {"allowedDelai": 5}}}, "mean `allowedDelay`"),
        ({"pfdDatas": {"a": {"pfds": {"p": {"domainName": []}}}}}, "mean `domainNames`"),
    ],
)
def test_a_patch_with_a_misspelt_member_is_not_sent(changes, hint):
    with Listener() as pfdf, AfClient(pfdf.url, "af") as af:
        with pytest.raises(BadArgument, match=hint):
            af.patch("1", changes)
        assert pfdf.recorded() == []


# asyncio


def test_the_async_clients_have_the_methods_of_the_blocking_ones():
    def methods(client_class):
        return {name for name in dir(client_class) if not name.startswith("_")} - {"close", "aclose", "for_command"}

    assert methods(client.AsyncAfClient) == methods(AfClient)
    assert methods(client.AsyncSmfClient) == methods(SmfClient)


def test_many_tasks_share_the_async_clients_and_a_follower_hears_of_a_large_change(server):
    names = [unique() for _ in range(50)]
    large = {"pfdId": "p", "domainNames": [f"host{number}.example.com" for number in range(5000)]}

    async def run():
        async with client.AsyncAfClient(server.url, unique()) as af, client.AsyncSmfClient(server.url) as smf:
            created = await asyncio.gather(*(af.create([pfd_data(name, pfd())]) for name in names))
            fetched = await asyncio.gather(*map(smf.fetch, names))
            assert [application["applicationId"] for application in fetched] == names
            async with smf.follow(names[:1]) as changes:
                assert (await anext(changes)).event == "added"
                assert await changes.get(timeout=0) is None
                await af.replace(created[0].id, [pfd_data(names[0], large)])
                assert (await changes.get(WAIT_SECONDS)).new == {"p": large}
            assert [change async for change in changes] == []
            await af.delete_all()

    asyncio.run(run())


def test_a_cancelled_call_leaves_the_async_client_usable():
    answers = iter([HANG, (200, [])])

    async def run(pfdf):
        async with client.AsyncSmfClient(pfdf.url) as smf:
            fetching = asyncio.create_task(smf.fetch("a"))
            await asyncio.to_thread(pfdf.wait)
            fetching.cancel()
            await asyncio.wait([fetching])
            return await smf.fetch_many(["a"])

    with Listener(lambda _: next(answers)) as pfdf:
        assert asyncio.run(run(pfdf)) == {}


def test_an_async_follower_that_cannot_unsubscribe_does_not_hide_why_its_block_ended(caplog):
    answers = {"POST": (201, b"", {"Location": "/subscriptions/1"}), "DELETE": (500, {})}

    async def run(pfdf):
        async with client.AsyncSmfClient(pfdf.url) as smf, smf.follow():
            raise LookupError

    with Listener(lambda request: answers[request.method]) as pfdf, pytest.raises(LookupError):
        asyncio.run(run(pfdf))
    assert "remains" in caplog.text
