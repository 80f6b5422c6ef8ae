"""Gathers a capture's packets into flows, each with what names its server."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import ip_address, ip_network

from cryptography import x509

from pfdf.matching.names import wire_name
from pfdf.matching.traffic import Traffic, parse_traffic
from pfdf.packets.tshark import End, Packet, Texts

_LOCAL = [ip_network(each) for each in ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7")]
_NAMES = 8  # that are kept for a flow, and for an address

Names = tuple[str, ...]


@dataclass(slots=True)
class Conversation:
    """A flow, in both directions. `ends[0]` sent its first packet."""

    ends: tuple[End, End]
    protocol: int
    packets: int = 0
    bytes: int = 0
    asked: End | None = None
    """The end that was sent a server name or a URL."""
    called: End | None = None
    """The end that was sent a SYN, or whose address had been looked up."""
    server_names: Names = ()
    requests: dict[Hashable, Traffic] | None = None
    lookups: tuple[Names, ...] = ()
    """The DNS answers that gave the server's address, the latest first. Each is a name and its aliases."""
    certificate: tuple[Names, Names] | None = None
    """Its alternative names, and its common names."""

    def servers(self) -> list[End]:
        """The likelier first, where a capture does not show which end is the phone."""
        outside = [end for end in self.ends if not _is_local(end[0])]
        likely = [*filter(None, [self.asked or self.called]), *(outside if len(outside) == 1 else ())]
        return list(dict.fromkeys(likely)) or sorted((self.ends[1], self.ends[0]), key=lambda end: end[1] or 0)

    def evidence(self) -> Iterator[tuple[list[Traffic], bool]]:
        """What names the server, in groups, the most reliable first; and whether the group says whose flow this is.

        A certificate with the very name that the phone asked for may have many others, and those do not.
        """
        own = [Traffic(name, dn_protocol="TLS_SNI") for name in self.server_names] + [*(self.requests or {}).values()]
        yield own, True
        hosts = {each.host for each in own if each.host}
        lookup = next((each for each in self.lookups if each[0] in hosts), self.lookups[0] if self.lookups else ())
        yield from (([Traffic(name, dn_protocol="DNS_QNAME")], True) for name in lookup)
        alternative, common = self.certificate or ((), ())
        fitting = hosts | {f"*.{host.partition('.')[2]}" for host in hosts}
        names = [Traffic(name, dn_protocol="TLS_SAN") for name in alternative]
        names += [Traffic(name, dn_protocol="TLS_SCN") for name in common]
        yield (asked_for := [each for each in names if each.host in fitting]), True
        yield [each for each in names if each.host not in fitting], not asked_for

    @property
    def label(self) -> str:
        """Its best name, or else its server's address."""
        return next((each.host for group, _ in self.evidence() for each in group if each.host), self.servers()[0][0])

    def facing(self, server: End) -> Traffic:
        phone = self.ends[self.ends[0] == server]
        return Traffic(
            None, None, ip_address(server[0]), server[1], self.protocol, None, ip_address(phone[0]), phone[1]
        )


@dataclass
class Conversations:
    tells: Callable[[Traffic], Hashable]
    """What a request means to the catalogues. Of those that mean the same, a flow keeps one."""
    found: dict[tuple[End, End, int], Conversation] = field(default_factory=dict)
    _lookups: dict[str, tuple[Names, ...]] = field(default_factory=dict)

    def take(self, packets: Iterable[Packet]) -> None:
        found = self.found
        for (source, destination, protocol, opens), count, size, texts in packets:
            flow = found.get((source, destination, protocol)) or found.get((destination, source, protocol))
            if flow is None:
                flow = found[source, destination, protocol] = Conversation((source, destination), protocol)
            flow.packets += count
            flow.bytes += size
            if opens:
                flow.called = destination
            if not flow.lookups and self._lookups:
                for end in (flow.called,) if flow.called else (destination, source):
                    if not flow.lookups and end[0] in self._lookups:
                        flow.called, flow.lookups = end, self._lookups[end[0]]
            if texts:
                self._read(flow, source, destination, texts)

    def _read(self, flow: Conversation, source: End, destination: End, texts: Texts) -> None:
        if names := _names(texts.server_names):
            flow.asked, flow.server_names = destination, tuple(dict.fromkeys(flow.server_names + names))[:_NAMES]
        for url in texts.urls if flow.asked != source else ():  # Later versions of tshark repeat it in the response.
            with suppress(ValueError):
                request = parse_traffic(url.partition(" ")[0][:4000])
                request = Traffic(request.host, request.url, dn_protocol="HTTP")
                flow.asked, flow.requests = destination, flow.requests or {}
                flow.requests.setdefault(self.tells(request.filled_from(flow.facing(destination))), request)
        if texts.certificate and flow.certificate is None and (flow.asked or flow.called or source) == source:
            flow.called, flow.certificate = source, _names_in(texts.certificate)
        if chain := _names(texts.dns_names):
            for address in texts.dns_addresses:
                earlier = (each for each in self._lookups.get(address, ()) if each != chain)
                self._lookups[address] = (chain, *earlier)[:_NAMES]


def _names(texts: Iterable[object]) -> Names:
    names = []
    for text in texts:
        with suppress(ValueError):
            names.append(wire_name(str(text), wildcards=True))
    return tuple(names)


@lru_cache(maxsize=1024)
def _names_in(der: bytes) -> tuple[Names, Names]:
    alternative: Names = ()
    common: Names = ()
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # The library has many errors for odd ones.
        certificate = x509.load_der_x509_certificate(der)
        common = _names(each.value for each in certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME))
        extension = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        alternative = _names(extension.value.get_values_for_type(x509.DNSName))
    return alternative, common


def _is_local(address: str) -> bool:
    return any(ip_address(address) in network for network in _LOCAL)
