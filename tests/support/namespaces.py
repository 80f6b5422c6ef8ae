"""A phone, a UPF's host and a server, each in a network namespace of its own. No packet can leave them."""

import ctypes
import json
import os
import socket
import subprocess
import threading
from contextlib import ExitStack, contextmanager, suppress

import dns.message
import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from tests.support.captures import PHONE, PHONE6, RESOLVER, answer_to, frame
from tests.support.server import PFDF, environment, eventually, needed

_NEWNET, _libc = 0x40000000, ctypes.CDLL(None, use_errno=True)
_HERE, _UPF_MAC = "/proc/thread-self/ns/net", "02:00:00:00:00:02"
ROGUE, ECHO_PORT = "198.51.100.66", 7777
UPF_MAC = bytes.fromhex(_UPF_MAC.replace(":", ""))
SECOND_UE = "10.46.0.2"
SECOND_UE6 = "fd46::2"


def _check(result):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class Namespace:
    """It has no name, and ends with its last user."""

    launcher = ()

    def __init__(self):
        with self._returning():
            _check(_libc.unshare(_NEWNET))
            self.descriptor = os.open(_HERE, os.O_RDONLY)
        self.path = f"/proc/{os.getpid()}/fd/{self.descriptor}"

    @contextmanager
    def _returning(self):
        home = os.open(_HERE, os.O_RDONLY)
        try:
            yield

        finally:
            if os.fstat(home).st_ino != os.stat(_HERE).st_ino:  # noqa: PTH116
                _check(_libc.setns(home, _NEWNET))
            os.close(home)

    @contextmanager
    def entered(self):
        """By this thread, and so by the sockets, threads and processes that it makes."""
        with self._returning():
            _check(_libc.setns(self.descriptor, _NEWNET))
            yield

    def run(self, script):
        variables = os.environ | {"PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin"}
        with self.entered():
            done = subprocess.run(["sh", "-ec", script], capture_output=True, text=True, env=variables)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def socket(self, *arguments):
        with self.entered():
            return socket.socket(*arguments)


class UnprivilegedNamespace(Namespace):
    """A network namespace that belongs to a user namespace, as in a rootless container.

    A command that starts with `launcher` has root's rights only in there.
    """

    def __init__(self, stack):
        command = [needed("unshare"), "-Urn", "sh", "-c", "echo ready; read end"]
        holder = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        if not holder.stdout.readline():
            pytest.skip("this test needs user namespaces")
        self.descriptor = os.open(f"/proc/{holder.pid}/ns/net", os.O_RDONLY)
        self.launcher = [needed("nsenter"), "--user", "--net", "--target", str(holder.pid)]


class Network(ExitStack):
    """While it is open, this thread is on the UPF's host, whose `ogstun` leads to the phone."""

    def __init__(self, is_privileged=True):
        super().__init__()
        self._is_privileged = is_privileged

    def __enter__(self):
        needed("nft"), needed("ip")
        try:
            self.phone = Namespace()
            self.server = Namespace()
            self.upf = Namespace() if self._is_privileged else UnprivilegedNamespace(self)
        except PermissionError:
            pytest.skip("this test needs root, to make network namespaces")
        for each in (self.phone, self.upf, self.server):
            self._prepare(each)
        self.upf.run("echo 1 > /proc/sys/net/ipv4/ip_forward; echo 1 > /proc/sys/net/ipv6/conf/all/forwarding")
        self._link(self.phone, "ogstun", ("10.45.0.1", f"{PHONE}/16"), ("fd45::1", f"{PHONE6}/64"))
        self._link(self.server, "n6", ("10.99.0.1", "10.99.0.2/24"), ("fd99::1", "fd99::2/64"))
        self.upf.run("ip route add default via 10.99.0.2; ip route add default via fd99::2")
        self.server.run("ip route add local 198.51.100.0/24 dev lo; ip route add local 2001:db8::/32 dev lo")
        self.enter_context(self.upf.entered())
        self.zone, self.ttl, self._done = {}, 1, threading.Event()
        self.callback(self._done.set)
        return self

    def _prepare(self, namespace):
        self.callback(os.close, namespace.descriptor)
        namespace.run("ip link set lo up; echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad")

    def add_second_ue(self):
        """Return the namespace of a UE behind `ogstun2`, with the addresses `SECOND_UE` and `SECOND_UE6`."""
        namespace = Namespace()
        self._prepare(namespace)
        self._link(namespace, "ogstun2", ("10.46.0.1", f"{SECOND_UE}/16"), ("fd46::1", f"{SECOND_UE6}/64"))
        return namespace

    def _link(self, far, name, *pairs):
        self.upf.run(
            f"ip link add name {name} address {_UPF_MAC} type veth peer name eth0 address 2:0:0:0:0:1 netns {far.path}"
            f"; ip link set {name} up"
        )
        far.run("ip link set eth0 up")
        for near, own in pairs:
            address, _, prefix = own.partition("/")
            self.upf.run(
                f"ip addr add {near}/{prefix} dev {name}; ip neigh add {address} lladdr 2:0:0:0:0:1 dev {name}"
            )
            far.run(
                f"ip addr add {own} dev eth0; ip neigh add {near} lladdr {_UPF_MAC} dev eth0"
                f"; ip route add default via {near}"
            )

    def serve(self, address, port, reply, where=None):
        """Over UDP."""
        listener = (where or self.server).socket(family_of(address), socket.SOCK_DGRAM)
        listener.setsockopt(socket.SOL_IP, 15, 1)  # IP_FREEBIND
        listener.bind((address, port))
        listener.settimeout(0.1)

        def answer():
            with listener:
                while not self._done.is_set():
                    with suppress(TimeoutError):
                        data, peer = listener.recvfrom(65536)
                        listener.sendto(reply(data), peer)

        (thread := threading.Thread(target=answer)).start()
        self.callback(lambda: (self._done.set(), thread.join()))

    def echo(self, *addresses):
        for address in addresses:
            self.serve(address, ECHO_PORT, bytes)

    def resolver(self, address=RESOLVER, where=None):
        """It answers from `zone`, with the time to live `ttl`."""

        def reply(data):
            query = dns.message.from_wire(data)
            return answer_to(query, *self.zone[query.question[0].name.to_text(True).lower()], ttl=self.ttl).to_wire()

        self.serve(address, 53, reply, where)

    def exchange(self, address, port=ECHO_PORT, data=bytes(72)):
        """From the phone. By default, an IPv4 packet has 100 bytes."""
        with self.phone.socket(family_of(address), socket.SOCK_DGRAM) as client:
            client.settimeout(20)
            client.sendto(data, (address, port))
            return client.recv(65536)

    def look_up(self, name, *values, at=RESOLVER):
        self.zone[name.lower()] = values
        self.exchange(at, 53, dns.message.make_query(name, "AAAA" if ":" in values[-1] else "A").to_wire())

    def inject(self, side, packets, times=1):
        frames = [frame(packet, UPF_MAC) for packet in packets]
        with side.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
            wire.bind(("eth0", 0))
            for each in frames * times:
                wire.send(each)

    def watch_marks(self):
        """A table of the test's own notes the length and mark of each packet that leaves."""
        self.upf.run("""nft -f - <<'END'
            table inet probe {
                set seen { typeof meta length . meta mark; flags dynamic; }
                chain leaving {
                    type filter hook postrouting priority 200;
                    iifname { "ogstun", "n6" } meta l4proto != { icmp, icmpv6 } add @seen { meta length . meta mark }
                }
            }\nEND""")

    def seen(self):
        """Since the last call."""
        listed = json.loads(self.upf.run("nft -j list set inet probe seen; nft flush set inet probe seen"))
        return {tuple(each["concat"]) for each in listed["nftables"][1]["set"].get("elem", ())}

    def marks(self, address):
        """Those of one exchange, there and back."""
        self.seen()
        self.exchange(address)
        return {mark for _, mark in self.seen()}


class Enforcing:
    """A real `pfdf enforce --json`."""

    def __init__(self, url, log, *arguments, resolver=RESOLVER, launcher=()):
        command = [*launcher, *PFDF, "enforce", "--interface", "ogstun", "--json", "--interval", "0.2"]
        command += map(str, arguments)
        self._log = log
        with log.open("wb") as output:
            command += ["--resolver", resolver] if resolver else []
            self.process = subprocess.Popen(command, env=environment(url=url), stdout=output, stderr=output)

    @property
    def said(self):
        return self._log.read_text()

    def events(self, event, key):
        lines = (json.loads(line) for line in self.said.splitlines(True) if line[0] == "{" and line[-1] == "\n")
        return [each for each in lines if (each["event"], each["application"]) == (event, key)]

    def until(self, condition, within=30):
        return eventually(condition, within, lambda: self.said)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait(60)
        assert "Traceback" not in self.said, self.said


def read_metrics(port):
    """Return the samples that `pfdf enforce --metrics PORT` serves in this thread's namespace."""
    with requests.Session() as session:
        session.trust_env = False
        text = session.get(f"http://127.0.0.1:{port}/metrics", timeout=30).text
    return Metrics([sample for family in text_string_to_metric_families(text) for sample in family.samples])


class Metrics:
    """One reading of the metrics of `pfdf enforce`."""

    def __init__(self, samples):
        self._samples = samples

    def total(self, name, **labels):
        """Sum the samples of `pfdf_enforce_<name>` that have these labels."""
        named = [sample for sample in self._samples if sample.name == f"pfdf_enforce_{name}"]
        return sum(sample.value for sample in named if labels.items() <= sample.labels.items())


def family_of(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET
