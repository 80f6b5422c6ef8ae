"""`pfdf enforce`, on real packets between three network namespaces."""

import json
import re
import subprocess
import time
from itertools import count

import dns.message
import pytest
import requests

from pfdf.errors import SetupError
from pfdf.packets.enforcing.kernel import Kernel
from pfdf.packets.enforcing.policy import EnforcePolicy
from pfdf.packets.enforcing.rules import Rules
from tests.support.captures import PHONE, RESOLVER, answer_to, udp
from tests.support.checkout import ROOT
from tests.support.handshakes import quic_initial
from tests.support.listener import Listener
from tests.support.namespaces import ROGUE, Enforcing, Network
from tests.support.server import PFDF, application, environment, eventually, free_port, pfd, run_pfdf, unique

ONE, TWO, THREE, SIX = "198.51.100.1", "198.51.100.2", "198.51.100.3", "2001:db8::1"


def flows(*servers):
    return pfd("flows", flowDescriptions=[f"permit out ip from {each} to assigned" for each in servers])


def names(*entries):
    return pfd("names", domainNames=list(entries))


@pytest.fixture
def network(stack):
    network = stack.enter_context(Network())
    network.echo(ONE, TWO, THREE, SIX)
    network.resolver()
    network.watch_marks()
    return network


@pytest.fixture
def enforce(network, stack, tmp_path):
    numbers = count()

    def started(server, *arguments, **options):
        running = stack.enter_context(Enforcing(server.url, tmp_path / f"said{next(numbers)}", *arguments, **options))
        running.until(lambda: "Enforcing" in running.said)
        return running

    return started


def packets(network, key):
    """By nft's own account."""
    listed = json.loads(network.upf.run("nft -j list counters table inet pfdf"))["nftables"][1:]
    return [each["counter"]["packets"] for each in listed if each["counter"]["name"].startswith(f"app_{key}_")]


def test_counters_and_marks_follow_an_address(network, start, enforce):
    server, port = start(), free_port()
    network.upf.run("nft add table inet other; nft add chain inet other theirs")
    running = enforce(server, "--mark", "video=7", "--metrics", port)
    _, link = server.add(flows(ONE, SIX), app_id="video")
    running.until(lambda: running.events("enforced", "video"))
    assert [network.marks(each) for each in (ONE, SIX, TWO)] == [{7}, {7}, {0}]
    assert packets(network, "video") == [2, 2]

    server.expect(200, "PUT", link, application("video", flows(TWO)))
    running.until(lambda: len(running.events("enforced", "video")) == 2)
    assert [network.marks(each) for each in (ONE, SIX, TWO)] == [{0}, {0}, {7}]
    running.until(lambda: [each for each in running.events("counted", "video") if each["packets"] == 6])
    assert running.events("counted", "video")[-1]["bytes"] == 2 * (100 + 120 + 100)
    with requests.Session() as session:
        session.trust_env = False
        metrics = session.get(f"http://127.0.0.1:{port}/metrics", timeout=30).text
    assert 'pfdf_enforce_bytes_total{application="video",direction="downlink"} 320.0' in metrics
    assert "pfdf_enforce_in_step 1.0" in metrics

    server.expect(204, "DELETE", link)
    running.until(lambda: running.events("removed", "video"))
    assert (network.marks(TWO), packets(network, "video")) == ({0}, [])
    assert "theirs" in network.upf.run("nft list table inet other")
    running.process.terminate()
    assert (running.process.wait(30), server.status()["subscribers"]) == (0, [])


def test_counters_and_marks_follow_a_name(network, start, enforce):
    server = start()
    server.add(names("*.cdn-provider.example"), app_id="cdn")
    _, link = server.add(names("*.video.example"), app_id="video")
    running = enforce(server, "--mark", "video=7", "--mark", "cdn=0x10")
    running.until(lambda: running.events("enforced", "video") and running.events("enforced", "cdn"))
    assert network.marks(ONE) == {0}
    network.look_up("WWW.video.example", "alias.example", "edge.cdn-provider.example", ONE)
    network.look_up("six.video.example", SIX)
    network.look_up("unlisted.example", "edge.cdn-provider.example", THREE)
    running.until(lambda: network.marks(THREE) == {16})
    assert [network.marks(each) for each in (ONE, SIX, TWO)] == [{7}, {7}, {0}]

    server.expect(200, "PUT", link, application("video", names("www.video.example", "new.example")))
    running.until(lambda: len(running.events("enforced", "video")) == 2)
    assert [network.marks(each) for each in (ONE, SIX)] == [{7}, {0}]
    assert packets(network, "video") == [3, 3]
    network.ttl = 2**31 - 1  # More than nft takes
    network.look_up("new.example", TWO)
    running.until(lambda: network.marks(TWO) == {7})

    server.expect(204, "DELETE", link)
    running.until(lambda: running.events("removed", "video"))
    assert [network.marks(each) for each in (ONE, TWO)] == [{16}, {0}]


def test_a_tie_follows_the_number_of_entries_even_of_those_that_are_not_enforced(network, start, enforce):
    server = start()
    shared = [flows(ONE), names("www.video.example")]
    _, link = server.add(*shared, app_id="alphabet")
    server.add(*shared, app_id="youtube")
    running = enforce(server, "--mark", "alphabet=1", "--mark", "youtube=7")
    running.until(lambda: running.events("enforced", "alphabet") and running.events("enforced", "youtube"))
    network.look_up("www.video.example", TWO)
    running.until(lambda: network.marks(TWO) == {1})
    assert network.marks(ONE) == {1}

    server.expect(200, "PUT", link, application("alphabet", *shared, pfd("urls", urls=["http://other.example/"])))
    running.until(lambda: len(running.events("enforced", "alphabet")) == 2)
    assert [network.marks(address) for address in (ONE, TWO)] == [{7}, {7}]


def test_only_the_resolvers_answer_to_a_real_query_counts(network, start, enforce):
    server = start()
    server.add(names("free.example"), app_id="free")
    running = enforce(server, "free", "--mark", "free=1", "--resolver", "10.45.0.1")
    network.resolver(ROGUE)
    network.resolver("10.45.0.1", network.upf)
    network.look_up("free.example", ONE, at=ROGUE)
    phone, resolver = (PHONE, 5300), (RESOLVER, 53)
    asked, other = (dns.message.make_query(name, "A", id=5) for name in ("free.example", "other.example"))
    false = udp(resolver, phone, answer_to(asked, ONE).to_wire())
    network.inject(network.server, [false])  # Nobody asked.
    network.upf.run("nft add rule inet probe leaving udp sport 5300 drop")  # So the true answers never come.
    network.inject(network.phone, [udp(phone, resolver, asked.to_wire()), false])  # The phone answers itself.
    network.inject(network.phone, [udp(phone, resolver, other.to_wire()), udp(phone, resolver, b"junk" * 9)])
    network.inject(network.server, [false, udp(resolver, phone, b"junk" * 9)])  # It asked for something else.
    aside = answer_to(other, THREE)
    aside.answer += answer_to(asked, ONE).answer
    network.inject(network.server, [udp(resolver, phone, aside.to_wire())])  # That record is no part of the answer.
    network.look_up("free.example", TWO, at="10.45.0.1")
    running.until(lambda: network.marks(TWO) == {1})
    assert [network.marks(each) for each in (ONE, THREE)] == [{0}, {0}]


def test_a_learnt_address_lasts_for_the_floor_and_then_goes(network, start, enforce):
    server = start()
    server.add(names("a.example"), app_id="a")
    running = enforce(server, "a", "--mark", "a=1", "--min-ttl", 4)
    began = time.monotonic()
    network.look_up("a.example", ONE)
    running.until(lambda: network.marks(ONE) == {1})
    running.until(lambda: network.marks(ONE) == {0}, within=25)  # Sooner than the kernel's own time-out
    assert time.monotonic() - began >= 4


def test_a_restart_converges_and_keeps_counts_and_learnt_addresses(network, start, enforce):
    server, marks = start(), ["--mark", "kept=1", "--mark", "a b/c=2", "--mark", "new=3"]
    server.add(names("kept.example"), app_id="kept")
    _, link = server.add(flows(TWO), app_id="a b/c")
    first = enforce(server, *marks)
    first.until(lambda: first.events("enforced", "kept"))
    network.look_up("kept.example", ONE)
    first.until(lambda: network.marks(ONE) == {1})
    assert "another `pfdf enforce`" in run_pfdf("enforce", "--interface", "ogstun", url=server.url).stderr
    first.process.kill()
    first.process.wait()
    server.expect(204, "DELETE", link)
    server.add(flows(THREE), app_id="new")
    assert network.marks(TWO) == {2}
    before, second = packets(network, "kept"), enforce(server, *marks)
    second.until(lambda: second.events("enforced", "new"))
    assert [network.marks(each) for each in (ONE, TWO, THREE)] == [{1}, {0}, {3}]
    assert packets(network, "kept") == [each + 1 for each in before]

    for damage in ("nft flush table inet pfdf", "nft delete table inet pfdf"):
        network.upf.run(damage)
        second.until(lambda: network.marks(ONE) == {1})
    second.process.terminate()
    second.process.wait()
    network.upf.run("nft delete table inet pfdf; nft add table inet pfdf; nft add chain inet pfdf forward")
    network.upf.run("nft 'add chain inet pfdf uplink { type filter hook input priority 5; }'")
    enforce(server, "new", *marks, resolver=None)
    assert network.marks(THREE) == {3}


def test_the_rules_stay_while_the_pfdf_is_away_and_catch_up_after(network, start, enforce, tmp_path):
    server = start()
    _, link = server.add(flows(ONE), app_id="a")
    running = enforce(server, "--mark", "a=1", "--mark", "b=2")
    running.until(lambda: network.marks(ONE) == {1})
    server.stop()
    running.until(lambda: "keep trying" in running.said)
    assert network.marks(ONE) == {1}
    server.start()
    server.expect(200, "PUT", link, application("a", flows(TWO)))
    running.until(lambda: network.marks(TWO) == {1})
    server.restart(data_dir=tmp_path / "empty")  # It has forgotten the subscription, and `a`.
    server.add(flows(THREE), app_id="b")
    running.until(lambda: (network.marks(TWO), network.marks(THREE)) == ({0}, {2}))


def test_it_works_with_a_pfdf_that_has_no_features(network, stack, enforce):
    def answer(request):
        if request.method == "POST":
            return 201, {**request.body, "supportedFeatures": "0"}, {"Location": f"{other.url}{request.target}/7"}
        rules = ["permit out ip from nowhere to assigned", *flows(ONE)["flowDescriptions"]]
        return (200, {"applicationId": "a", "pfds": [{"flowDescriptions": rules}]}) if request.method == "GET" else 204

    other = stack.enter_context(Listener(answer, speaks=["2"]))
    running = enforce(other, "a", "--mark", "a=1")
    assert network.marks(ONE) == {1}
    assert (
        "'nowhere' is not an IP address"
        in running.until(lambda: running.events("enforced", "a"))[0]["unenforced"][0]["reason"]
    )


def test_a_mark_steers_policy_routing_and_the_hosts_own_traffic_is_not_counted(network, start, enforce):
    server = start()
    server.add(flows(ONE, "10.45.0.1"), app_id="a")
    enforce(server, "a", "--mark", "a=9")
    network.serve("10.45.0.1", 7777, bytes, network.upf)
    network.exchange("10.45.0.1")
    assert packets(network, "a") == [0, 0]
    network.upf.run("ip route del default; ip rule add fwmark 9 table 9; ip route add default via 10.99.0.2 table 9")
    assert network.marks(ONE) == {9}


def test_ids_stay_text(network, start, enforce):
    server = start()
    keys = ['x" ; flush ruleset #', "a\\", "a_", "a.", "$x {}\n", "\u00e9" * 100, "\u00e9" * 101, "counter"]
    server.provision(*(application(key, flows(f"{ONE} {7777 + n}")) for n, key in enumerate(keys)))
    running = enforce(server, "--mark", f"{keys[0]}=5")
    running.until(lambda: all(running.events("enforced", key) for key in keys))
    assert network.marks(ONE) == {5}
    assert network.upf.run("nft list counters table inet pfdf").count("counter app_") == 2 * len(keys)


def test_a_long_id_is_found_again_in_the_table(network):
    keys = ["\u8996\u983b" * 30, 'a"b']
    rules = Rules(EnforcePolicy(["ogstun"]))
    rules.change({key: {"p": flows(ONE)} for key in keys})
    Kernel().write(*rules.table(0))
    assert Kernel().applications() == [
        (key, rules.numbers.by_id[key], rules.applications[key].fingerprint) for key in keys
    ]


def test_it_names_a_mark_without_an_application_and_outlives_its_reader(network, start):
    server, command = start(), [*PFDF, "enforce", "--interface", "ogstun", "--mark", "typo=3", "--mark", "a=1"]
    server.add(flows(TWO), app_id="a")
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=environment(url=server.url), **options) as process:
        try:
            assert "no application 'typo'" in next(line for line in process.stdout if "note:" in line)
            process.stdout.close()
            for address in (ONE, THREE):
                link = server.add(flows(address), pfd(urls=["u"]), app_id="typo")[1]
                eventually(lambda address=address: network.marks(address) == {3})
                server.expect(204, "DELETE", link)
        finally:
            process.terminate()
    assert process.returncode == 0


def test_the_how_to_limits_one_application_blocks_another_and_leaves_the_rest_alone(network, start, stack):
    page = (ROOT / "docs" / "enforce.md").read_text()
    provision, run, undo = (block.split() for block in re.findall(r"(?ms)^   ```sh\n(.*?)^   ```", page))
    server = start()
    variables = environment(url=server.url)
    subprocess.run([*PFDF, *provision[1:]], env=variables, cwd=ROOT, capture_output=True, check=True)
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    process = stack.enter_context(subprocess.Popen([*PFDF, *run[1:]], env=variables, **options))
    stack.callback(process.terminate)
    awaited = {"video enforced, limit 2 Mbit/s for each UE", "school enforced, blocked"}
    while awaited:
        awaited.discard(next(process.stdout).strip().partition(" ")[2])
    network.upf.run("""nft -f - <<'END'
        table inet probe {
            set passed { typeof ip saddr; flags dynamic; }
            chain leaving { oifname "ogstun" meta l4proto udp update @passed { ip saddr counter }; }
        }\nEND""")

    def passed_of_1000(address):
        network.inject(network.server, [udp((address, 443), (PHONE, port), bytes(1200))], times=1000)
        network.exchange(THREE)  # It comes after them.
        elements = json.loads(network.upf.run("nft -j list set inet probe passed"))["nftables"][1]["set"]["elem"]
        return sum(each["elem"]["counter"]["packets"] for each in elements if each["elem"]["val"] == address)

    port = 40_000
    for address, name in ((ONE, "school.example.org"), (TWO, "unlisted.example")):
        network.inject(network.phone, [udp((PHONE, port), (address, 443), quic_initial(name))])
    next(line for line in process.stdout if "unlisted.example" in line)  # Both have their verdicts.
    assert (passed_of_1000(ONE), passed_of_1000(TWO)) == (0, 1000)
    assert 250 <= passed_of_1000("192.0.2.1") < 1000  # The bucket holds 257 of them.

    process.terminate()
    process.wait(30)
    network.upf.run(" ".join(undo))
    assert passed_of_1000(ONE) == 1000


def test_an_application_of_which_nothing_can_be_used_is_not_called_enforced(network, start, enforce):
    server = start()
    server.add(pfd(urls=["http://a.example/"]), app_id="a")
    running = enforce(server, "a")
    running.until(lambda: running.events("unenforced", "a"))
    assert running.events("enforced", "a") == []


def test_an_nft_that_is_too_old_is_refused_at_start(tmp_path, monkeypatch):
    (tmp_path / "nft").write_text("#!/bin/sh\necho 'nftables v0.9.3 (Topsy)'\n")
    (tmp_path / "nft").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SetupError, match=r"needs nft .* or later, and .* is v0\.9\.3"):
        Kernel()


def test_a_dry_run_says_what_it_cannot_enforce_and_never_widens(server):
    key = unique()
    server.add(
        flows("192.0.2.1"),
        pfd("both", urls=["http://a.example/x"], flowDescriptions=flows("192.0.2.2")["flowDescriptions"]),
        pfd("named", domainNames=["a.example"], flowDescriptions=flows("192.0.2.3")["flowDescriptions"]),
        pfd("sni", domainNames=["b.example"], dnProtocol="TLS_SNI"),
        pfd("dns", domainNames=["c.example"], dnProtocol="DNS_QNAME"),
        pfd("odd", flowDescriptions=["permit out 6 from 192.0.2.4 to any setup", "deny out ip from 192.0.2.5 to any"]),
        app_id=key,
    )
    command = [*PFDF, "enforce", "--interface", "ogstun", "--dry-run", key]
    variables = environment(url=server.url) | {"PATH": ""}  # It needs no nft.
    done = subprocess.run(command, env=variables, capture_output=True, text=True, check=True)
    assert re.findall(r"192\.0\.2\.\d+", done.stdout) == ["192.0.2.1"] * 3
    assert re.findall(r"cannot enforce \S+ \(PFD (\w+)\)", done.stderr) == ["both", "dns", "odd", "odd"]
    done = run_pfdf(*command[3:-1], "--resolver", RESOLVER, "--json", url=server.url)
    left_out = [each["pfd"] for each in json.loads(done.stdout)["unenforced"] if each["application"] == key]
    assert left_out == ["both", "odd", "odd"]


@pytest.mark.parametrize(
    "arguments",
    [
        ["--interface", 'a" b'],
        ["--mark", "a"],
        ["--mark", "a=4294967296"],
        ["--resolver", "dns.example"],
        ["--limit", "a=2"],
        ["--limit", "a=0mbit"],
        ["--connection-mark-mask", "0xf0f0"],
    ],
)
def test_a_wrong_option_is_named(arguments):
    done = run_pfdf("enforce", "--interface", "ogstun", "--dry-run", *arguments, url=f"http://127.0.0.1:{free_port()}")
    assert (done.returncode, f"Invalid value for '{arguments[0]}'" in done.stderr) == (2, True)
