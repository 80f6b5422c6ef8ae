"""Collects applications from all files, and all that is wrong with them, each with its file and line."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

from pfdf.catalogue.addresses import EVERYWHERE, Scope, networks_of
from pfdf.catalogue.text import looks_western
from pfdf.domain.flows import parse_flow
from pfdf.domain.pfds import application_faults, on_the_wire
from pfdf.domain.provisioning import MAX_DELAY
from pfdf.matching.names import wire_name
from pfdf.matching.patterns import domain_pattern

DEFAULT_PFD = {"domainNames": "domains", "urls": "urls", "flowDescriptions": "flows"}
DN_PROTOCOLS = ("DNS_QNAME", "TLS_SNI", "TLS_SAN", "TLS_SCN", "TSL_SCN")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")
_MEANINGS = {
    "domainNames": "domain domains domainname domainnames host hostname fqdn",
    "urls": "url urls",
    "flowDescriptions": "flow flows flowdescription flowdescriptions",
    "dnProtocol": "dnprotocol",
    "allowedDelay": "alloweddelay",
    "externalAppId": "application applications app appid applicationid externalappid",
    "pfdId": "pfd pfdid",
    "pfds": "pfds",
    "ports": "port ports portnumber portrange destinationport destinationports dstport serverport serverports",
    "protocol": "protocol protocols proto ipprotocol transport transportprotocol",
}
SPELLINGS = {spelling: member for member, spellings in _MEANINGS.items() for spelling in spellings.split()}


def meaning(name: str) -> str | None:
    """The member that a column or key stands for, in any case and spacing."""
    return SPELLINGS.get(re.sub(r"[\W_]", "", name.lower()))


class Place(NamedTuple):
    file: str
    line: int = 0
    guessed: bool = False

    def at(self, line: int) -> Place:
        return self._replace(line=line)

    def __str__(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file


@dataclass
class Builder:
    applications: dict[str, Any] = field(default_factory=dict)
    """PfdData by id."""
    errors: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    overlaps: list[tuple[str, str]] = field(default_factory=list)
    """Pairs of ids, with `*` and `?`, that are meant to overlap."""
    sourced: set[str] = field(default_factory=set)
    """The applications that take entries from a source."""
    places: dict[tuple[str, ...], Place] = field(default_factory=dict)
    """Of each (application), (application, PFD) and (application, PFD, member, entry)."""

    def error(self, place: Place, reason: str) -> None:
        self.errors.append(f"{place}: {reason}")

    def clean(self, place: Place, value: str) -> str:
        """Without what an editor or a paste adds and nobody sees."""
        if _CONTROL.search(value):
            self.error(place, f"{value[:80]!r} has a control character in it")
        if value.isascii():
            return value.strip()
        value = unicodedata.normalize("NFC", value.translate(_INVISIBLE).replace("\xa0", " ").strip())
        if place.guessed and not value.isascii():
            advice = "save the file as UTF-8, or name its code page with --encoding"
            if looks_western(value):
                self.notes.append(f"{place}: read {value!r} as Windows-1252; if that is wrong, {advice}")
            else:
                self.error(place, f"cannot tell the encoding of {value!r}: {advice}")
        elif "\ufffd" in value or re.search("[ÂÃ][\x80-\xbf]", value):
            self.error(place, f"{value!r} was garbled by an earlier change of encoding: type it again")
        return value

    def application(self, place: Place, key: str) -> Any:
        first = self.places.setdefault((key,), place)
        if first.file != place.file:
            self.error(place, f"the application {key!r} is also in {first}")
            self.places[key,] = place
        return self.applications.setdefault(key, {"externalAppId": key, "pfds": {}})

    def pfd(self, place: Place, key: str, pfd_id: str) -> Any:
        self.places.setdefault((key, pfd_id), place)
        return self.application(place, key)["pfds"].setdefault(pfd_id, {"pfdId": pfd_id})

    def add(
        self,
        place: Place,
        key: str,
        pfd_id: str | None,
        member: str,
        entry: str,
        *,
        verbatim: bool = False,
        scope: Scope = EVERYWHERE,
    ) -> None:
        """Without a PFD's id, each kind of filter forms a PFD of its own, so that any one of them matches."""
        pfd_id = DEFAULT_PFD[member] if pfd_id is None else pfd_id
        entries = self.pfd(place, key, pfd_id).setdefault(member, [])
        try:
            written = [entry] if verbatim else _written_out(member, entry, scope)
            for rule in written if member == "flowDescriptions" else ():
                parse_flow(rule)
        except ValueError as error:
            self.error(place, str(error))
            written = ["permit out ip from any to any"]  # So that one fault is not reported twice.
        for each in written:
            if verbatim or (key, pfd_id, member, each) not in self.places:
                entries.append(each)
                self.places.setdefault((key, pfd_id, member, each), place)

    def add_within(self, place: Place, key: str, member: str, entry: str, scope: Scope) -> str:
        """Returns the PFD's id. A name has no ports, so it goes into a PFD with a flow that has them."""
        pfd_id = DEFAULT_PFD[member] + ("" if member == "flowDescriptions" else scope.suffix)
        if pfd_id != DEFAULT_PFD[member] and (key, pfd_id) not in self.places:
            self.confine(place, key, pfd_id, scope)
        self.add(place, key, pfd_id, member, entry, scope=scope)
        return pfd_id

    def confine(self, place: Place, key: str, pfd_id: str, scope: Scope) -> None:
        for rule in scope.rules("any"):
            self.add(place, key, pfd_id, "flowDescriptions", rule)

    def set_protocol(self, place: Place, key: str, pfd_id: str, value: str, *, verbatim: bool = False) -> None:
        if not verbatim and (value := value.upper()) not in DN_PROTOCOLS:
            return self.error(place, f"dnProtocol is one of {', '.join(DN_PROTOCOLS[:4])}, not {value!r}")
        return self._set(
            place, self.pfd(place, key, pfd_id), "dnProtocol", on_the_wire({"dnProtocol": value})["dnProtocol"]
        )

    def set_delay(self, place: Place, key: str, value: str) -> None:
        if re.fullmatch(r"[0-9]\.?[0-9]*[eE]\+?[0-9]{1,2}", value):  # As a spreadsheet may write it
            value = f"{Decimal(value).normalize():f}"
        if not (found := re.fullmatch(r"\+?([0-9]{1,30})(?:[.,]00?)?", value)):
            return self.error(place, f"the allowed delay is a whole number of seconds in plain digits, not {value!r}")
        return self._set(place, self.application(place, key), "allowedDelay", min(int(found[1]), MAX_DELAY))

    def place_of(self, key: str, pfd_id: str, entry: str) -> Place:
        found = (self.places.get((key, pfd_id, member, entry)) for member in DEFAULT_PFD)
        return next(filter(None, found), self.places[key,])

    def finish(self) -> None:
        """Applies the service's own rules, so that it will refuse nothing for its form."""
        spellings: dict[tuple[str, ...], str] = {}
        for names, place in self.places.items():
            first = spellings.setdefault((*names[:-1], names[-1].casefold()), names[-1]) if len(names) < 3 else None
            if first not in (None, names[-1]):
                self.notes.append(f"{place}: {names[-1]!r} and {first!r} differ only in case, and count as two")
        for key, data in self.applications.items() if not self.errors else ():
            for _, path, reason in application_faults(key, data):
                place = self.places.get((key, *map(str, path[1:2])), self.places[key,])
                self.error(place, f"{key!r}: {reason}")

    def _set(self, place: Place, holder: Any, member: str, value: object) -> None:
        if holder.setdefault(member, value) != value:
            self.error(place, f"{member} is {value} here but {holder[member]} further up")


def _written_out(member: str, entry: str, scope: Scope) -> list[str]:
    if not entry:
        raise ValueError("a filter is empty")
    if member == "flowDescriptions":
        if networks := networks_of(entry):
            return [rule for network in networks for rule in scope.rules(network)]
        if scope != EVERYWHERE:
            raise ValueError("a port or a protocol goes with an address; a whole flow description has its own")
    if member == "domainNames":
        if re.search(r"\s|/|^[\w.*-]+([,;][\w.*-]+)+$", entry):
            raise ValueError(f"{entry[:80]!r} is not one domain name or pattern")
        if entry[0].isdecimal() and networks_of(entry):
            raise ValueError(f"{entry[:80]!r} is an address, which belongs among the flows")
        if not entry.isascii() and domain_pattern(entry).kind != "regex":
            return [wire_name(entry, wildcards=True)]
    return [entry]
