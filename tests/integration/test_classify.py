"""`pfdf classify`, and what `diff` and `apply` say of a capture."""

import gzip
import json
import re
import subprocess
from datetime import UTC, datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from pfdf.catalogue.reading import read_catalogue
from pfdf.cli.traffic import classify_capture
from pfdf.matching.matcher import Matcher
from pfdf.packets.capture.files import Capture
from pfdf.packets.capture.reading import read_flows
from pfdf.packets.capture.summary import summary
from tests.support import captures
from tests.support.captures import PHONE, PHONE6, connection, fragments, get, hello, ip, lookup, on_n3, pcap, udp
from tests.support.checkout import ROOT
from tests.support.official import reference_folder
from tests.support.server import PFDF, application, environment, needed, pfd, run_pfdf

EXAMPLE, CATALOGUE = ROOT / "examples" / "phone.pcap", ROOT / "examples" / "catalogue"
CLIENT, SERVER = (PHONE, 40000), ("192.0.2.7", 443)


@pytest.fixture
def classify(tmp_path):
    """Packets and bytes for each application, which has one PFD. Those of no application are under None."""

    def counts(packets, **applications):
        (tmp_path / "c.pcap").write_bytes(pcap(packets))
        result = classify_capture(
            Capture(tmp_path / "c.pcap"), {key: {"p": each} for key, each in applications.items()}, 10
        )
        assert not result["notes"]
        rows = [*result["applications"], result["unclassified"]]
        return {each.get("application"): (each["packets"], each["bytes"]) for each in rows if each["packets"]}

    return counts


def whole(packets):
    return len(packets), sum(map(len, packets))


def named(name, protocol=None):
    return {"domainNames": [name], **({"dnProtocol": protocol} if protocol else {})}


def certificate(common, *alternative):
    def name(text):
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])

    key, day = ec.generate_private_key(ec.SECP256R1()), datetime(2026, 1, 1, tzinfo=UTC)
    builder = x509.CertificateBuilder(name("issuer.example"), name(common), key.public_key(), 1, day, day)
    builder = builder.add_extension(x509.SubjectAlternativeName(list(map(x509.DNSName, alternative))), False)
    return builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.DER)


def tshark_totals(paths, scratch_folder):
    """The packets and IP bytes of each file, by its path. tshark is slow to start, so it reads them all as one."""
    merged = scratch_folder / "merged.pcapng"
    subprocess.run([needed("mergecap"), "-a", "-I", "none", "-w", merged, *paths], check=True)
    fields = ["-e", "frame.interface_id", "-e", "ip.len", "-e", "ipv6.plen"]
    command = [needed("tshark"), "-n", "-r", merged, "-Y", "ip or ipv6", "-T", "fields", *fields]
    sizes = {path: [] for path in paths}
    for line in subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines():
        interface, ipv4_lengths, ipv6_length = line.split("\t")
        path = paths[int(interface)]  # Each file has one interface.
        inner = -1 if "gtp" in path.name else 0  # Elsewhere, a second header is one that ICMP quotes.
        sizes[path].append(int(ipv6_length) + 40 if ipv6_length else int(ipv4_lengths.split(",")[inner]))
    return {path: (len(sizes[path]), sum(sizes[path])) for path in paths}


def test_real_captures_name_their_applications_and_add_up_to_tsharks_totals(tmp_path):
    paths = sorted((reference_folder("PFDF_SAMPLES") / "captures").iterdir())
    lists = read_catalogue(reference_folder("PFDF_DOMAIN_LISTS")).applications
    domain_lists = {key: data["pfds"] for key, data in lists.items()}
    matcher = Matcher(domain_lists)
    largest = {}
    for path, totals in tshark_totals(paths, tmp_path).items():
        result = summary(read_flows(Capture(path)), matcher, 10)
        rows = [*result["applications"], result["unclassified"]]
        assert (sum(each["packets"] for each in rows), sum(each["bytes"] for each in rows)) == totals, path
        largest[path.stem] = [each["application"] for each in result["applications"][:1]], result["contested"][:1]
    assert [largest[name][0] for name in ("zoom", "signal", "facebook")] == [["zoom"], ["signal"], ["facebook"]]
    # The lists `alphabet` and `google` include `youtube`, so all three have the same entry, and the narrowest wins.
    assert [(each["winner"], each["others"]) for each in largest["youtube_quic"][1]] == [
        ("youtube", ("alphabet", "google"))
    ]
    alone = classify_capture(Capture(paths[0].with_name("youtube_quic.pcap")), {"youtube": domain_lists["youtube"]}, 10)
    assert [(each["application"], each["packets"]) for each in alone["applications"]] == [("youtube", 258)]
    quic = classify_capture(
        Capture(paths[0].with_name("quic-29.pcap")), {"a": {"p": named("localhost", "TLS_SNI")}}, 10
    )
    assert quic["applications"][0]["packets"] == 15


@pytest.mark.parametrize(
    ("request_bytes", "expected"),
    [
        ([], {"dns DNS_QNAME", "dns None", "san TLS_SAN", "san None", "cn TSL_SCN", "cn None"}),
        # Once the client states a name, others count only for a PFD that asks for the certificate's.
        ([hello("sni.example")], {"sni TLS_SNI", "sni None", "san TLS_SAN", "cn TSL_SCN"}),
    ],
    ids=["no server name", "a server name"],
)
def test_dn_protocol_says_where_a_name_must_be_seen(tmp_path, request_bytes, expected):
    chain = captures.certificates(certificate("cn.example", "san.example"), certificate("ca.example", "ca.example"))
    packets = lookup("dns.example", SERVER[0]) + connection(CLIENT, SERVER, *request_bytes, [chain])
    (tmp_path / "c.pcap").write_bytes(pcap(packets))
    matched = set()
    for names in (["dns"], ["sni"], ["san"], ["cn"], ["ca", "issuer"]):
        protocols = ("DNS_QNAME", "TLS_SNI", "TLS_SAN", "TSL_SCN", None)
        catalogue = {f"{n} {each}": {"p": named(f"{n}.example", each)} for n in names for each in protocols}
        result = classify_capture(Capture(tmp_path / "c.pcap"), catalogue, 0)
        matched.update(each["application"] for each in result["applications"])
        matched.update(other for each in result["contested"] for other in each["others"])
    assert matched == expected


def test_the_name_that_the_phone_asked_for_beats_a_shared_address_or_certificate(classify):
    chain = [captures.certificates(certificate("*.a.example", "*.a.example", "tenant.example"))]
    dns = lookup("www.a.example", SERVER[0]) + lookup("neighbour.example", SERVER[0])
    flow = connection(CLIENT, SERVER, hello("www.a.example"), chain)
    others = {"neighbour": named("neighbour.example"), "tenant": named("tenant.example")}
    assert classify(dns + flow, **others) == {None: whole(dns + flow)}
    assert classify(dns + flow, a=named("*.a.example"), **others)["a"] == whole(flow)


@pytest.mark.parametrize("protocol", [None, "DNS_QNAME"])
def test_a_dns_answer_names_what_follows_it(classify, protocol):
    before, after = (
        [udp(CLIENT, ("192.0.2.8", 9))],
        [udp(("2001:db8::7", 9), (PHONE6, 9)), udp(CLIENT, ("192.0.2.7", 9))],
    )
    dns = lookup("a.example", "a.long-name-of-a-cdn.example", "192.0.2.7", "192.0.2.8") + lookup(
        "a.example", "2001:db8::7"
    )
    counts = classify(
        before + dns + after, a=named("a.example", protocol), cdn=named("*.long-name-of-a-cdn.example", protocol)
    )
    assert counts == {"a": whole(after), None: whole(before + dns)}


@pytest.mark.parametrize("wrap", [bytes, on_n3])
@pytest.mark.parametrize(("phone", "server"), [(PHONE, "192.0.2.7"), (PHONE6, "2001:db8::7")])
def test_a_flow_counts_whole_once_a_packet_names_it(classify, wrap, phone, server):
    pages = [get("a.example", f"/{n}") for n in range(100)]
    web = connection((phone, 1025), (server, 80), *pages, get("a.example", "/video/1"), [b"HTTP/1.1 204 No\r\n\r\n"])
    secure = connection((phone, 1026), (server, 443), hello("a.example")[:30], hello("a.example")[30:], [bytes(99)])
    counts = classify(map(wrap, web + secure), url={"urls": ["a.example/video"]}, name=named("a.example"))
    assert counts == {"url": whole(web), "name": whole(secure)}


def test_fragments_and_icmp_errors_count_once(classify):
    large = udp(SERVER, CLIENT, bytes(2500))
    outer = fragments("172.16.0.1", "172.16.0.2", 17, captures.tunnelled(large))
    inner = fragments(SERVER[0], PHONE, 17, large[20:]) + fragments("2001:db8::7", PHONE6, 17, large[20:])[::-1]
    error = ip("192.0.2.1", PHONE, 1, b"\x03\x03" + bytes(6) + udp(CLIENT, SERVER))
    stray = ip("192.0.2.99", PHONE, 17, bytes(80), 9, 800)
    rules = [f"permit out 17 from {each} 443 to assigned" for each in (SERVER[0], "2001:db8::7")]
    for wrap in (bytes, on_n3):
        counts = classify([*outer, *map(wrap, [*inner, error, stray])], a={"flowDescriptions": rules})
        assert counts == {"a": whole([large, *inner]), None: whole([error, stray])}


def test_a_fragmented_tunnel_packet_counts_once_with_a_snap_length(tmp_path):
    large = udp(SERVER, CLIENT, bytes(1472))
    pieces = fragments("172.16.0.1", "172.16.0.2", 17, captures.tunnelled(large))
    (tmp_path / "short.pcap").write_bytes(pcap(piece[:242] for piece in pieces))
    rest = classify_capture(Capture(tmp_path / "short.pcap"), {}, 10)["unclassified"]
    assert (rest["packets"], rest["bytes"]) == whole([large])


def test_a_connection_to_the_phone_counts_for_the_far_ends_address(classify):
    packets = connection((SERVER[0], 50000), (PHONE, 8080), get("camera.example", "/"))
    assert classify(packets, a={"flowDescriptions": [f"permit out ip from {SERVER[0]} to any"]}) == {
        "a": whole(packets)
    }


def test_names_in_packets_stay_text(classify):
    packets = connection(CLIENT, SERVER, hello("a.example\t1\n99\t\t\x1f\x1b[2J"))
    packets += connection(
        CLIENT, (SERVER[0], 80), get("b.example\t\x1f", "/\x1f\udcff".encode(errors="replace").decode())
    )
    assert classify(packets, a=named("a.example")) == {None: whole(packets)}


def test_a_capture_that_is_cut_off_or_none_says_so(tmp_path):
    (tmp_path / "cut.pcap").write_bytes(EXAMPLE.read_bytes()[:5000])
    done = run_pfdf("classify", tmp_path / "cut.pcap", "--catalogue", CATALOGUE, "--json")
    assert (done.returncode, json.loads(done.stdout)["applications"][0]["packets"]) == (0, 6)
    assert "cut.pcap is cut off: this is the result for its first 8 packets" in done.stderr
    for path in (ROOT / "README.md", tmp_path / "missing", tmp_path):
        done = run_pfdf("classify", path, "--catalogue", CATALOGUE)
        assert (done.returncode, done.stderr.count("\n"), done.stderr.startswith(f"pfdf: {path}: ")) == (2, 1, True)


def test_a_capture_is_read_from_a_pipe_with_no_other_program():
    command = [*PFDF, "classify", "/dev/stdin", "--catalogue", CATALOGUE, "--json"]
    compressed = gzip.compress(EXAMPLE.read_bytes())
    done = subprocess.run(command, input=compressed, env=environment() | {"PATH": ""}, capture_output=True, check=True)
    assert json.loads(done.stdout)["applications"][0]["packets"] == 17


def test_the_readme_shows_what_the_example_gives():
    assert EXAMPLE.read_bytes() == captures.example()
    shown = re.search(r"(?ms)^```console\n\$ \S+ (classify .*?)\n(.*?)^```", (ROOT / "README.md").read_text())
    assert subprocess.run([*PFDF, *shown[1].split()], cwd=ROOT, capture_output=True, text=True).stdout == shown[2]


@pytest.mark.parametrize("settings", [{}, {"admin_token": "not ours"}])
def test_the_service_gives_the_same_as_its_files_with_or_without_the_admin_api(start, settings):
    server = start(**settings)
    run_pfdf("apply", CATALOGUE, "--af", "demo", "--yes", url=server.url)
    done = run_pfdf("classify", EXAMPLE, url=server.url)
    assert done.stdout == run_pfdf("classify", EXAMPLE, "--catalogue", CATALOGUE).stdout
    assert ("immRep" in done.stderr, server.status()["subscribers"] if not settings else []) == (bool(settings), [])


def test_without_the_admin_api_diff_still_knows_an_application_by_its_internal_id(start, tmp_path):
    server = start(internal_ids={"video": "app-17"}, admin_token="not ours")
    server.add(pfd(domainNames=["*.video.example.com"]), app_id="video")
    (tmp_path / "t.yaml").write_text("video: {domains: [other.example]}")
    done = run_pfdf("diff", tmp_path / "t.yaml", "--af", "af", "--traffic", EXAMPLE, url=server.url)
    assert "bytes from app-17 to (unclassified)" in done.stdout


def test_diff_and_apply_show_what_would_move(start, tmp_path):
    server = start(internal_ids={"com.example.video": "video"})
    server.provision(application("rival", pfd(domainNames=["*.example.com", "*.example.net"])), af="other")
    server.provision(application("com.example.video", pfd(domainNames=["*.video.example.com"])), af="demo")
    (tmp_path / "t.yaml").write_text("school: {domains: [school.example.org]}\nplay: {domains: [games.example.net]}")
    before = json.loads(run_pfdf("classify", EXAMPLE, "--json", url=server.url).stdout)
    arguments = [tmp_path / "t.yaml", "--af", "demo", "--prune", "--traffic", EXAMPLE]
    moves = json.loads(run_pfdf("diff", *arguments, "--json", url=server.url).stdout)["traffic"]
    assert [(each["from"], each["to"]) for each in moves] == [("video", "rival"), ("rival", "play"), (None, "school")]
    asked = run_pfdf("apply", *arguments, url=server.url, stdin="n\n")
    assert f"{before['applications'][0]['bytes']:,} bytes from video to rival (1 flow)" in asked.stdout
    assert server.fetch("video")
    run_pfdf("apply", *arguments, "--yes", url=server.url)
    after = json.loads(run_pfdf("classify", EXAMPLE, "--json", url=server.url).stdout)["applications"]
    assert [each["bytes"] for each in after[1:]] == [each["bytes"] for each in moves[1:]]
    assert "no traffic would move" in run_pfdf("diff", *arguments, url=server.url).stdout
