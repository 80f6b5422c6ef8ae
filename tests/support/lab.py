"""Two UEs on two devices, a UPF's host with pfdf and `pfdf enforce`, and sites to download from."""

import json
from contextlib import ExitStack, closing
from ipaddress import ip_address

from tests.support.captures import PHONE, PHONE6, udp
from tests.support.certificates import Authority
from tests.support.downloads import HTTPS_PORT, Client, Site, Ue
from tests.support.namespaces import SECOND_UE, SECOND_UE6, Enforcing, Network, read_metrics
from tests.support.server import Server, application, free_port

DIRECTIONS = ("uplink", "downlink")
BURST_PACKET_BYTES = 1000

# This table comes after all of pfdf's chains, so it sees what really leaves, by the UE's port.
_WITNESS = """nft -f - <<'END'
table inet witness {
    set uplink { type inet_service; flags dynamic; size 65535; }
    set downlink { type inet_service; flags dynamic; size 65535; }
    set marks { type inet_service . mark; flags dynamic; size 65535; }
    chain leaving {
        type filter hook postrouting priority 1000;
        meta l4proto { tcp, udp } th dport 443 update @uplink { th sport counter } add @marks { th sport . meta mark }
        meta l4proto { tcp, udp } th sport 443 update @downlink { th dport counter } add @marks { th dport . meta mark }
    }
}
END"""


class Lab(ExitStack):
    """The whole set-up. `enforce` starts `pfdf enforce` on both devices."""

    def __init__(self, folder, is_privileged=True):
        super().__init__()
        self._folder = folder
        self._is_privileged = is_privileged
        self._authority = Authority(folder / "authority")
        self.links = {}
        self._site_count = 0
        self._start_count = 0
        self._metrics_port = free_port()

    def __enter__(self):
        with ExitStack() as on_failure:
            on_failure.push(self)
            self.network = self.enter_context(Network(self._is_privileged))
            second = self.network.add_second_ue()
            self.ues = [Ue(self.network.phone, PHONE), Ue(second, SECOND_UE)]
            self.ues6 = [Ue(self.network.phone, PHONE6), Ue(second, SECOND_UE6)]
            self.network.upf.run(_WITNESS)
            self.server = self.enter_context(Server(self._folder / "server"))
            on_failure.pop_all()
        return self

    def enforce(self, *arguments, resolver=None):
        self._start_count += 1
        log = self._folder / f"said{self._start_count}"
        arguments = ["--interface", "ogstun2", "--metrics", self._metrics_port, *arguments]
        started = Enforcing(self.server.url, log, *arguments, resolver=resolver, launcher=self.network.upf.launcher)
        self.enforcer = self.enter_context(started)
        self.until(lambda: "Enforcing" in started.said or started.process.poll() is not None)
        assert started.process.poll() is None, started.said

    def until(self, condition):
        return self.enforcer.until(condition, within=15)

    def metrics(self):
        return read_metrics(self._metrics_port)

    def provision(self, application_id, *pfds):
        """Create an application or replace its PFDs, and wait until that is enforced."""
        known = len(self.enforcer.events("enforced", application_id))
        if application_id in self.links:
            self.server.expect(200, "PUT", self.links[application_id], application(application_id, *pfds))
        else:
            _, self.links[application_id] = self.server.add(*pfds, app_id=application_id)
        self.until(lambda: len(self.enforcer.events("enforced", application_id)) > known)

    def remove(self, application_id):
        self.server.expect(204, "DELETE", self.links.pop(application_id))

    def new_site(self, stack, network_address="198.51.100.100"):
        """Serve at an address that was not used before, until `stack` closes."""
        self._site_count += 1
        address = str(ip_address(network_address) + self._site_count)
        return stack.enter_context(Site(self.network.server, address, self._authority))

    def passed_bytes(self, direction):
        """Map each UE port to the IP bytes that have left the UPF's host."""
        elements = [element["elem"] for element in self.elements("witness", direction)]
        return {element["val"]: element["counter"]["bytes"] for element in elements}

    def elements(self, table, name):
        listed = json.loads(self.network.upf.run(f"nft -j list set inet {table} {name}"))
        return listed["nftables"][1]["set"].get("elem", [])

    def marks(self, client):
        """Use a connection once, and return the marks with which its packets leave."""
        self.network.upf.run("nft flush set inet witness marks")
        client.ping()
        pairs = [element["concat"] for element in self.elements("witness", "marks")]
        return {mark for port, mark in pairs if port == client.port}

    def marks_of_a_new_connection(self, ue, site):
        with closing(Client(ue, site.address)) as client:
            return self.marks(client)

    def burst(self, client, direction, size):
        """Send `size` bytes at once on the ports of a UDP client, and return how many pass."""
        ue_end = (client.ue.address, client.port)
        server_end = (client.server_address, HTTPS_PORT)
        payload = bytes(BURST_PACKET_BYTES - 28)  # The IPv4 and UDP headers have 28 bytes.
        count = size // BURST_PACKET_BYTES
        before = self.passed_bytes(direction).get(client.port, 0)
        if direction == "uplink":
            self.network.inject(client.ue.namespace, [udp(ue_end, server_end, payload)], count)
        else:
            self.network.inject(self.network.server, [udp(server_end, ue_end, payload)], count)
        return self.passed_bytes(direction).get(client.port, 0) - before
