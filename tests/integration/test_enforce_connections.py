"""`pfdf enforce` names each connection by itself: real downloads of two UEs from addresses that sites share."""

import re
import socket
import time
from collections import Counter
from contextlib import closing

import dns.message
import pytest

from tests.support.captures import RESOLVER, get, udp
from tests.support.downloads import Client, QuicClient, TlsClient
from tests.support.lab import DIRECTIONS, Lab
from tests.support.namespaces import ROGUE
from tests.support.server import application, eventually, pfd, unique

MEGABYTE = 1_000_000
LIMIT_BYTES_A_SECOND = 250_000
BUCKET_BYTES = LIMIT_BYTES_A_SECOND + 65_536
MARKS = {"video": 1, "music": 2, "slow": 3, "changing": 4, "other": 5, "slow-too": 6, "routed": 9}
POLICY = [
    *(word for name, mark in MARKS.items() for word in ("--mark", f"{name}={mark}")),
    *("--limit", "slow=2mbit", "--limit", "slow-too=2mbit", "--block", "banned", "--min-ttl", 1),
]
USUAL_WAY = "10.99.0.1"
MARKED_WAY = "10.98.0.1"


def names(*entries):
    return pfd("names", domainNames=list(entries))


def flows(site):
    return pfd("flows", flowDescriptions=[f"permit out ip from {site.address} to assigned"])


@pytest.fixture(scope="module")
def shared_counting_lab(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("counting")) as lab:
        lab.enforce("--per-ue", "--connection-mark-mask", "0x00fff000")
        yield lab


@pytest.fixture(scope="module")
def shared_policy_lab(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("policy")) as lab:
        lab.network.resolver()
        lab.network.ttl = 300
        lab.enforce(*POLICY, resolver=RESOLVER)
        for name in ("video", "music", "slow", "slow-too", "banned"):
            lab.provision(name, names(f"{name}.example"))
        yield lab


@pytest.fixture
def counting_lab(shared_counting_lab):
    """It has no resolver. Its tests wait until all that they sent is counted."""
    with shared_counting_lab.network.upf.entered():
        yield shared_counting_lab


@pytest.fixture
def lab(shared_policy_lab):
    """It runs with `POLICY`. Each test has sites of its own, so that no test's lookups reach another."""
    with shared_policy_lab.network.upf.entered():
        yield shared_policy_lab


@pytest.fixture
def connect(stack):
    """Opens a connection until the test ends. With no name, `kind` must be `Client`."""

    def connected(kind, ue, site, name=None, **options):
        client = stack.enter_context(closing(kind(ue, site.address, **options)))
        if name:
            client.open(name)
        return client

    return connected


def look_up(lab, ue, name, site):
    lab.network.zone[name] = [site.address]
    with ue.namespace.socket(socket.AF_INET, socket.SOCK_DGRAM) as client:
        client.settimeout(20)
        client.sendto(dns.message.make_query(name, "A").to_wire(), (RESOLVER, 53))
        client.recv(65536)


def wait_for_mark(lab, client, name):
    expected = {MARKS[name] if name else 0}
    lab.until(lambda: lab.marks(client) == expected)


def wait_until_equal(lab, read_actual, read_expected):
    """Wait until two mappings of byte counts are within 1 % of each other."""
    eventually(
        lambda: read_actual() == pytest.approx(read_expected(), rel=0.01),
        within=15,
        what=lambda: f"{read_actual()} is not {read_expected()}\n{lab.enforcer.said[-2000:]}",
    )


@pytest.mark.parametrize(("kind", "ip_version"), [(TlsClient, 4), (QuicClient, 4), (TlsClient, 6), (QuicClient, 6)])
def test_downloads_from_one_address_count_for_the_right_application_and_ue(counting_lab, stack, kind, ip_version):
    lab = counting_lab
    ues = lab.ues if ip_version == 4 else lab.ues6
    site = lab.new_site(stack) if ip_version == 4 else lab.new_site(stack, "2001:db8::")
    video, music, unlisted = unique("video"), unique("music"), unique("unlisted")
    for application_id in (video, music):
        lab.provision(application_id, names(f"{application_id}.example"))
    before = lab.metrics()

    ports = {}
    for ue, label in [(ues[0], video), (ues[1], music), (ues[0], unlisted), (ues[1], video)]:
        with closing(kind(ue, site.address)) as client:
            client.open(f"{label}.example")
            client.download(MEGABYTE + 50_000 * len(ports))  # Sizes differ, so that an exchange of two would show.
        ports[label, ue.address] = client.port

    def on_the_wire():
        expected = Counter()
        for direction in DIRECTIONS:
            passed = lab.passed_bytes(direction)
            for (label, address), port in ports.items():
                expected[label, direction] += passed[port]
                if label != unlisted:
                    expected[label, direction, address] = passed[port]
        return dict(expected)

    def in_the_metrics():
        metrics = lab.metrics()
        actual = {}
        for direction in DIRECTIONS:
            earlier = before.total("unrecognised_bytes_total", direction=direction)
            actual[unlisted, direction] = metrics.total("unrecognised_bytes_total", direction=direction) - earlier
            for label, address in ports:
                if label != unlisted:
                    labels = {"application": label, "direction": direction}
                    actual[label, direction] = metrics.total("bytes_total", **labels)
                    actual[label, direction, address] = metrics.total("ue_bytes_total", ue=address, **labels)
        return actual

    def in_the_events():
        events = lab.enforcer.events("counted_ue", video) + lab.enforcer.events("counted_ue", music)
        return {(event["application"], event["direction"], event["ue"]): event["bytes"] for event in events}

    def unrecognised_names():
        return [entry for event in lab.enforcer.events("unrecognised", None) for entry in event["names"]]

    wait_until_equal(lab, in_the_metrics, on_the_wire)
    wait_until_equal(lab, in_the_events, lambda: {key: size for key, size in on_the_wire().items() if len(key) == 3})
    lab.until(lambda: {"name": f"{unlisted}.example", "connections": 1} in unrecognised_names())
    assert not [entry for entry in unrecognised_names() if not entry["name"].startswith("unlisted")]
    assert lab.metrics().total("verdicts_total") >= before.total("verdicts_total") + 3
    assert lab.metrics().total("missed_packets_total") == 0


def test_an_application_with_nothing_enforced_is_not_called_enforced(counting_lab):
    rule = pfd(flowDescriptions=["deny out ip from 192.0.2.5 to any"])
    application_id, _ = counting_lab.server.add(rule)
    counting_lab.until(lambda: counting_lab.enforcer.events("unenforced", application_id))
    assert not counting_lab.enforcer.events("enforced", application_id)


def test_dns_that_no_resolver_covers_is_mentioned_once(lab, stack, connect):
    def mentions():
        return [line for line in lab.enforcer.said.splitlines() if "--resolver" in line and ROGUE in line]

    ue = lab.ues[0]
    query = dns.message.make_query("video.example", "A").to_wire()
    lab.network.inject(ue.namespace, [udp((ue.address, port), (ROGUE, 53), query) for port in range(5300, 5305)])
    lab.until(mentions)
    wait_for_mark(lab, connect(TlsClient, ue, lab.new_site(stack), "video.example"), "video")  # All before is read.
    assert len(mentions()) == 1


@pytest.mark.parametrize(("slow", "after_lookup"), [("slow", False), ("slow-too", True)])  # Each has full buckets.
def test_a_limit_holds_for_each_ue_and_direction_and_spares_other_traffic(lab, stack, connect, slow, after_lookup):
    site = lab.new_site(stack)
    if after_lookup:
        look_up(lab, lab.ues[0], f"{slow}.example", site)
        lab.until(lambda: lab.marks_of_a_new_connection(lab.ues[0], site) == {MARKS[slow]})
    spared = [connect(QuicClient, lab.ues[0], site, name) for name in ("video.example", "unlisted.example")]
    limited = [connect(QuicClient, ue, site, f"{slow}.example") for ue in lab.ues]
    for client in limited:
        wait_for_mark(lab, client, slow)

    for direction in DIRECTIONS:
        for client in limited:
            began = time.monotonic()
            passed = lab.burst(client, direction, 2 * MEGABYTE)
            assert passed <= BUCKET_BYTES + LIMIT_BYTES_A_SECOND * (time.monotonic() - began)
            assert passed >= 0.9 * LIMIT_BYTES_A_SECOND, "another UE or direction has emptied this bucket"
        for client in spared:
            assert lab.burst(client, direction, MEGABYTE) >= MEGABYTE


def test_a_limited_download_completes_and_all_connections_of_a_ue_share_the_rate(lab, stack, connect):
    site = lab.new_site(stack, "2001:db8::")
    clients = [connect(TlsClient, lab.ues6[1], site, "slow.example") for _ in range(2)]
    for client in clients:
        wait_for_mark(lab, client, "slow")
    size = 250_000  # One such download fits into the bucket.
    began = time.monotonic()
    for client in clients:
        client.download(size)
    assert 2 * size <= BUCKET_BYTES + LIMIT_BYTES_A_SECOND * (time.monotonic() - began)


@pytest.mark.parametrize("after_lookup", [False, True])
def test_a_block_stops_one_application_and_spares_others_at_its_address(lab, stack, connect, after_lookup):
    site = lab.new_site(stack)
    ue = lab.ues[0]
    if after_lookup:
        look_up(lab, ue, "banned.example", site)
        nameless = connect(Client, ue, site)
        lab.until(lambda: lab.burst(nameless, "uplink", 1000) == 0)

    blocked = connect(QuicClient, ue, site, "banned.example")
    lab.until(lambda: lab.burst(blocked, "uplink", 1000) == 0)
    assert [lab.burst(blocked, direction, 100_000) for direction in DIRECTIONS] == [0, 0]

    def download_again_and_again():
        client = connect(TlsClient, ue, site, "banned.example", patience=0.3)
        lab.until(lambda: client.download(10_000))

    with pytest.raises(TimeoutError):
        download_again_and_again()

    for name in ("video.example", "unlisted.example"):
        connect(TlsClient, ue, site, name).download(MEGABYTE)
        connect(QuicClient, ue, site, name).download(50_000)


def test_one_ues_lookup_leaves_the_mark_of_another(lab, stack, connect):
    site = lab.new_site(stack)
    first, second = lab.ues
    look_up(lab, first, "video.example", site)
    lab.until(lambda: lab.marks_of_a_new_connection(first, site) == {MARKS["video"]})
    opened = connect(Client, first, site)
    wait_for_mark(lab, opened, "video")
    wait_for_mark(lab, connect(Client, second, site), "video")  # Without its own lookup, anyone's counts.

    for name, expected in (("music", MARKS["music"]), ("unlisted", 0)):
        look_up(lab, second, f"{name}.example", site)
        lab.until(lambda expected=expected: lab.marks_of_a_new_connection(second, site) == {expected})
        assert lab.marks(opened) == {MARKS["video"]}
        wait_for_mark(lab, connect(Client, first, site), "video")


def test_a_verdict_outlasts_the_time_of_its_address(lab, stack, connect, monkeypatch):
    site = lab.new_site(stack)
    ue = lab.ues[0]
    monkeypatch.setattr(lab.network, "ttl", 2)
    look_up(lab, ue, "video.example", site)
    opened = connect(Client, ue, site)
    wait_for_mark(lab, opened, "video")

    def is_address_forgotten():
        assert lab.marks(opened) == {MARKS["video"]}
        return lab.marks_of_a_new_connection(ue, site) == {0}

    lab.until(is_address_forgotten)
    # A change of the PFDs has open connections judged again.
    witness = connect(TlsClient, ue, site, "late.example")
    lab.provision("other", names("late.example"))
    wait_for_mark(lab, witness, "other")
    assert lab.marks(opened) == {MARKS["video"]}


@pytest.mark.parametrize("by_address", [False, True])
def test_a_changed_and_a_removed_pfd_reach_open_connections(lab, stack, connect, by_address):
    site = lab.new_site(stack)
    name = f"{unique()}.example"
    fitting = flows(site) if by_address else names(name)
    lab.provision("changing", fitting)
    client = connect(TlsClient, lab.ues[1], site, name)
    wait_for_mark(lab, client, "changing")
    lab.provision("changing", names("elsewhere.example"))
    wait_for_mark(lab, client, None)
    lab.provision("changing", fitting)
    wait_for_mark(lab, client, "changing")
    lab.remove("changing")
    wait_for_mark(lab, client, None)


def route_marked_packets_another_way(lab, *sites):
    """Add a second link to the sites for the mark of "routed". Each link has NAT to its own address."""
    addresses = ", ".join(site.address for site in sites)
    lab.network.upf.run(f"""
        ip link add name n6b type veth peer name eth1 netns {lab.network.server.path}
        ip addr add {MARKED_WAY}/24 dev n6b
        ip link set n6b up
        for device in all n6 n6b; do echo 0 > /proc/sys/net/ipv4/conf/$device/rp_filter; done
        ip route add default via 10.98.0.2 table 9
        ip rule add fwmark {MARKS["routed"]} table 9
        nft add table ip nat
        nft 'add chain ip nat leaving {{ type nat hook postrouting priority 100; }}'
        nft 'add rule ip nat leaving ip daddr {{ {addresses} }} masquerade'
    """)
    lab.network.server.run("ip addr add 10.98.0.2/24 dev eth1; ip link set eth1 up")


def test_policy_routing_with_nat_resets_no_connection(lab, stack, connect):
    by_name, by_address, by_lookup, added_later = sites = [lab.new_site(stack) for _ in range(4)]
    route_marked_packets_another_way(lab, *sites)
    lab.provision("routed", names("routed.example"), flows(by_address))
    ue = lab.ues[0]
    look_up(lab, ue, "routed.example", by_lookup)
    lab.until(lambda: lab.marks_of_a_new_connection(ue, by_lookup) == {MARKS["routed"]})

    # Only what the first packet's address says may choose the way.
    named = [connect(TlsClient, ue, by_name, "routed.example") for _ in range(20)]
    addressed = connect(TlsClient, ue, by_address, "unlisted.example")
    looked_up = connect(TlsClient, ue, by_lookup, "routed.example")
    renamed = connect(TlsClient, ue, by_lookup, "video.example")
    late = connect(TlsClient, ue, added_later, "unlisted.example")
    for client in (named[-1], addressed, looked_up):
        wait_for_mark(lab, client, "routed")
    wait_for_mark(lab, renamed, "video")
    clients = [*named, addressed, looked_up, renamed, late]
    for client in clients:
        client.download(100_000)
    assert set(by_name.sources.values()) == {USUAL_WAY}
    assert by_address.sources[addressed.port] == MARKED_WAY
    assert by_lookup.sources[looked_up.port] == MARKED_WAY

    lab.provision("routed", flows(added_later))
    wait_for_mark(lab, late, "routed")
    wait_for_mark(lab, addressed, None)
    for client in clients:
        client.download(100_000)

    clients.append(connect(TlsClient, ue, added_later, "unlisted.example"))
    assert added_later.sources[clients[-1].port] == MARKED_WAY
    lab.remove("routed")
    wait_for_mark(lab, clients[-1], None)
    for client in clients:
        client.download(100_000)


def share_connection_marks(lab, stack, marks_by_site):
    """Act as another program that sets connection marks. Return a function that reads the mark of a connection."""
    rules = [f"ct state new ip daddr {site.address} ct mark set {mark}" for site, mark in marks_by_site.items()]
    lab.network.upf.run(f"""nft -f - <<'END'
        table inet theirs {{
            set seen {{ type inet_service . mark; flags dynamic; size 65535; }}
            chain first {{ type filter hook prerouting priority -190; {"; ".join(rules)}; }}
            chain last {{
                type filter hook postrouting priority 1000;
                tcp dport 443 add @seen {{ tcp sport . ct mark }}
            }}
        }}\nEND""")
    stack.callback(lab.network.upf.run, "nft delete table inet theirs")

    def connection_mark(client):
        lab.network.upf.run("nft flush set inet theirs seen")
        client.ping()
        pairs = [element["concat"] for element in lab.elements("theirs", "seen")]
        return max(mark for port, mark in pairs if port == client.port)

    return connection_mark


def test_the_connection_mark_bits_of_others_survive(lab, stack, connect):
    outside_mask, inside_mask = lab.new_site(stack), lab.new_site(stack)
    connection_mark = share_connection_marks(lab, stack, {outside_mask: 0xBEEF, inside_mask: 0x0001_0001})
    missed = lab.metrics().total("missed_connections_total")
    lab.provision("changing", names("shared.example"))

    left_alone = connect(TlsClient, lab.ues[0], inside_mask, "shared.example")
    judged = connect(TlsClient, lab.ues[0], outside_mask, "shared.example")
    wait_for_mark(lab, judged, "changing")
    assert connection_mark(judged) & 0xFFFF == 0xBEEF
    assert connection_mark(judged) >> 16
    lab.until(lambda: lab.metrics().total("missed_connections_total") == missed + 1)
    assert lab.marks(left_alone) == {0}

    lab.remove("changing")
    wait_for_mark(lab, judged, None)
    assert connection_mark(judged) & 0xFFFF == 0xBEEF
    assert connection_mark(left_alone) == 0x0001_0001


def test_a_verdict_stays_within_the_chosen_mask(counting_lab, stack, connect):
    lab = counting_lab
    site = lab.new_site(stack)
    theirs = 0xFF00_0FFF
    connection_mark = share_connection_marks(lab, stack, {site: theirs})
    application_id = unique()
    lab.provision(application_id, names(f"{application_id}.example"))
    client = connect(TlsClient, lab.ues[0], site, f"{application_id}.example")
    lab.until(lambda: connection_mark(client) != theirs)
    assert connection_mark(client) & theirs == theirs
    lab.until(lambda: lab.metrics().total("bytes_total", application=application_id))


def test_traffic_flows_on_after_a_kill_and_verdicts_outlast_the_restart(lab, stack, connect):
    site = lab.new_site(stack)
    ue = lab.ues[0]
    opened = connect(TlsClient, ue, site, "video.example")
    wait_for_mark(lab, opened, "video")
    lab.enforcer.process.kill()
    lab.enforcer.process.wait()
    try:
        opened.download(MEGABYTE)
        assert lab.marks(opened) == {MARKS["video"]}
        connect(TlsClient, ue, site, "music.example").download(MEGABYTE)
        connect(QuicClient, ue, site, "music.example").download(50_000)
    finally:
        lab.enforce(*POLICY, resolver=RESOLVER)
        lab.until(lambda: all(lab.enforcer.events("enforced", application_id) for application_id in lab.links))
    wait_for_mark(lab, connect(TlsClient, ue, site, "music.example"), "music")
    assert lab.marks(opened) == {MARKS["video"]}


def test_a_change_made_while_the_process_was_away_reaches_open_connections(lab, stack, connect):
    site = lab.new_site(stack)
    lab.provision("changing", flows(site))
    opened = connect(TlsClient, lab.ues[0], site, "unlisted.example")
    wait_for_mark(lab, opened, "changing")
    wait_for_mark(lab, connect(TlsClient, lab.ues[0], site, "video.example"), "video")  # So the first has its verdict.
    lab.enforcer.process.terminate()
    lab.enforcer.process.wait()
    try:
        lab.server.expect(200, "PUT", lab.links["changing"], application("changing", names("elsewhere.example")))
    finally:
        lab.enforce(*POLICY, resolver=RESOLVER)
        lab.until(lambda: all(lab.enforcer.events("enforced", application_id) for application_id in lab.links))
    wait_for_mark(lab, opened, None)


def test_a_pfd_that_asks_for_a_certificate_does_not_hold_up_verdicts_on_http(lab, stack):
    lab.provision("certified", pfd(domainNames=["certified.example"], dnProtocol="TLS_SAN"))
    stack.callback(lab.remove, "certified")
    name = f"{unique()}.example"
    site = lab.new_site(stack)
    with lab.ues[0].namespace.socket() as client:
        client.connect((site.address, 443))
        client.sendall(get(name, "/"))
        verdicts = f"{client.getsockname()[1]} .* mark=65536 "  # The number for "not recognised"
        lab.until(lambda: re.search(verdicts, lab.network.upf.run("cat /proc/self/net/nf_conntrack")))


def test_400_applications_load_in_a_user_namespace(stack, tmp_path, connect):
    lab = stack.enter_context(Lab(tmp_path, is_privileged=False))
    applications = []
    for number in range(400):
        rule = pfd("flows", flowDescriptions=[f"permit out 6 from 192.0.2.1 {1000 + number} to assigned"])
        applications.append(application(f"app{number}", names(f"app{number}.example"), rule))
    lab.server.provision(*applications)
    lab.enforce("--per-ue", "--mark", f"app399={MARKS['video']}", "--limit", "app7=2mbit", "--block", "app8")
    lab.until(lambda: lab.enforcer.said.count('"enforced"') >= len(applications))
    wait_for_mark(lab, connect(TlsClient, lab.ues[0], lab.new_site(stack), "app399.example"), "video")
    lab.until(lambda: lab.metrics().total("bytes_total", application="app399"))
