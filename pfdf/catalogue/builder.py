"""Collects the applications of all files, and all that is wrong with them, each with its file and line.

Together the applications and their PFDs are the catalogue. A filter, or entry, is one domain name, URL or flow, and its
`member` is the list of the PFD that holds it. A `scope` is the IP protocols and server ports that limit a filter.
"""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import cast

from pfdf.catalogue.addresses import parse_networks
from pfdf.catalogue.members import DEFAULT_PFD_IDS, DN_PROTOCOLS, FILTER_MEMBERS, is_dn_protocol
from pfdf.catalogue.place import Place
from pfdf.catalogue.scope import UNLIMITED_SCOPE, PortScope
from pfdf.catalogue.similar_ids import describe_difference, plain_spelling
from pfdf.catalogue.text import looks_garbled, looks_western
from pfdf.domain.flows import parse_flow
from pfdf.domain.pfds import FilterMember, application_faults, new_members, with_wire_spelling
from pfdf.domain.provisioning import MAX_ALLOWED_DELAY_SECONDS
from pfdf.generated.af import Pfd, PfdData
from pfdf.matching.names import wire_name
from pfdf.matching.patterns import domain_pattern

# A table for str.translate that deletes zero-width spaces, direction marks, byte order marks and soft hyphens
_DELETE_INVISIBLE = str.maketrans("", "", "\u200b\u200e\u200f\u2060\ufeff\xad")
_NO_BREAK_SPACE = "\xa0"
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")
_NOT_ONE_NAME = re.compile(r"\s|/|^[\w.*-]+([,;][\w.*-]+)+$")  # It has a space or a path, or is a list of names.

# A spreadsheet may write 60 as `6E+01`, `60.0` or `60,00`. `60,000` is refused, since it may mean sixty thousand.
_SCIENTIFIC_NUMBER = re.compile(r"[0-9]\.?[0-9]*[eE]\+?[0-9]{1,2}")
_WHOLE_NUMBER = re.compile(r"\+?(?P<digits>[0-9]{1,30})(?:[.,]00?)?")

# It takes the place of a faulty entry, so that the PFD is not also reported as empty. It is never applied,
# since a catalogue with a fault is not used.
_STAND_IN_ENTRY = "permit out ip from any to any"


@dataclass
class CatalogueBuilder:
    """A catalogue that is being read from files, or has been read.

    Its methods do not raise for bad input. They record a fault and go on, so that one run reports every fault.
    Each takes the `place` at which its other arguments were read.
    """

    applications: dict[str, PfdData] = field(default_factory=dict)
    """The applications by their ids."""
    faults: list[str] = field(default_factory=list)
    """What is wrong with the files. With even one fault, the catalogue must not be used."""
    notes: list[str] = field(default_factory=list)
    """What the user should know, although the catalogue can be used."""
    overlaps: list[tuple[str, str]] = field(default_factory=list)
    """Pairs of application ids that are meant to overlap. The ids may have the wildcards `*` and `?`.

    `documents.py` fills this in, and `pfdf check` leaves these overlaps out of its report.
    """
    ids_with_sources: set[str] = field(default_factory=set)
    """The ids of the applications that take entries `from` a provider's file or URL.

    `sources.py` fills this in, and `pfdf apply` refuses by default to take more than half of their entries away.
    """
    verbatim_ids: set[str] = field(default_factory=set)
    """The ids of the applications that are in one of the standard's shapes. `documents.py` fills this in."""
    places: dict[tuple[str, ...], Place] = field(default_factory=dict)
    """Where each application, PFD and entry was first read.

    The keys are `(application_id,)`, `(application_id, pfd_id)` and `(application_id, pfd_id, member, entry)`.
    The keys also serve as the record of what has been added, which is how a repeated entry is recognised.
    """

    def add_fault(self, place: Place, reason: str) -> None:
        self.faults.append(f"{place}: {reason}")

    def add_note(self, place: Place, note: str) -> None:
        self.notes.append(f"{place}: {note}")

    def clean_text(self, place: Place, value: str) -> str:
        """Remove what an editor or a paste adds and nobody sees, and report characters that cannot be meant."""
        if _CONTROL_CHARACTER.search(value):
            self.add_fault(place, f"{value[:80]!r} has a control character in it")
        if value.isascii():
            return value.strip()
        visible = value.translate(_DELETE_INVISIBLE).replace(_NO_BREAK_SPACE, " ").strip()
        cleaned = unicodedata.normalize("NFC", visible)
        self._check_encoding(place, cleaned)
        return cleaned

    def ensure_application(self, place: Place, application_id: str) -> PfdData:
        """Return an application, which is added if it is new. It is a fault if another file has it too."""
        first_place = self.places.setdefault((application_id,), place)
        if first_place.file != place.file:
            self.add_fault(place, f"the application {application_id!r} is also in {first_place}")
            self.places[(application_id,)] = place  # The other lines of this file then do not repeat the fault.
        return self.applications.setdefault(application_id, {"externalAppId": application_id, "pfds": {}})

    def ensure_pfd(self, place: Place, application_id: str, pfd_id: str) -> Pfd:
        """Return a PFD, which is added if it is new, as is its application."""
        self.places.setdefault((application_id, pfd_id), place)
        application = self.ensure_application(place, application_id)
        return application["pfds"].setdefault(pfd_id, {"pfdId": pfd_id})

    def add_filter(
        self,
        place: Place,
        application_id: str,
        pfd_id: str | None,
        member: FilterMember,
        entry: str,
        *,
        verbatim: bool = False,
        scope: PortScope = UNLIMITED_SCOPE,
    ) -> None:
        """Add a domain name, a URL or a flow to a PFD. Without a `pfd_id`, it goes into the default PFD of its kind.

        Short forms are written out and repeated entries dropped, unless the entry is to be taken `verbatim`.
        `scope` limits only a flow that is given as an address.
        """
        if pfd_id is None:
            pfd_id = DEFAULT_PFD_IDS[member]
        pfd_entries = self.ensure_pfd(place, application_id, pfd_id).setdefault(member, [])
        try:
            new_entries = [entry] if verbatim else _written_out(member, entry, scope)
            if member == "flowDescriptions":
                for flow_description in new_entries:
                    parse_flow(flow_description)
        except ValueError as error:
            self.add_fault(place, str(error))
            new_entries = [_STAND_IN_ENTRY]
        for new_entry in new_entries:
            entry_path = (application_id, pfd_id, member, new_entry)
            if verbatim or entry_path not in self.places:
                pfd_entries.append(new_entry)
                self.places.setdefault(entry_path, place)

    def add_scoped_filter(
        self, place: Place, application_id: str, member: FilterMember, entry: str, scope: PortScope
    ) -> str:
        """Add a filter that names no PFD and holds only within a scope. Returns the id of the PFD that it went into.

        A name or a URL cannot state ports. So it goes into a PFD such as `domains-tcp-443`, whose flows state them.
        """
        pfd_id = DEFAULT_PFD_IDS[member]
        if member != "flowDescriptions" and scope != UNLIMITED_SCOPE:
            pfd_id += scope.pfd_id_suffix
            if (application_id, pfd_id) not in self.places:
                self.limit_pfd(place, application_id, pfd_id, scope)
        self.add_filter(place, application_id, pfd_id, member, entry, scope=scope)
        return pfd_id

    def limit_pfd(self, place: Place, application_id: str, pfd_id: str, scope: PortScope) -> None:
        """Limit a PFD's names and URLs to a scope, by giving the PFD flows from any address within that scope."""
        for flow_description in scope.flow_descriptions("any"):
            self.add_filter(place, application_id, pfd_id, "flowDescriptions", flow_description)

    def set_dn_protocol(
        self, place: Place, application_id: str, pfd_id: str, value: str, *, verbatim: bool = False
    ) -> None:
        """Set a PFD's `dnProtocol`. A value that is to be taken `verbatim` need not be one that we know."""
        if not verbatim:
            value = value.upper()
            if not is_dn_protocol(value):
                self.add_fault(place, f"dnProtocol is one of {', '.join(DN_PROTOCOLS)}, not {value!r}")
                return
        dn_protocol = with_wire_spelling({"dnProtocol": value})["dnProtocol"]
        pfd = self.ensure_pfd(place, application_id, pfd_id)
        first_value = pfd.setdefault("dnProtocol", dn_protocol)
        if first_value != dn_protocol:
            self.add_fault(place, f"dnProtocol is {dn_protocol} here but {first_value} further up")

    def set_new_member(self, place: Place, application_id: str, pfd_id: str, member: str, value: object) -> None:
        """Set a member of a PFD that pfdf does not know. That is noted, since its name may be a typing error."""
        pfd = cast(dict[str, object], self.ensure_pfd(place, application_id, pfd_id))
        pfd[member] = value
        note = f"{member!r} is a member of a PFD that pfdf does not know; it is handed on unchecked"
        self.add_note(place.at_line(0), note)  # Without a line, the notes on all PFDs of a file are the same one.

    def keep_new_members(self, present: Mapping[str, PfdData]) -> set[str]:
        """Copy the new members of the `present` PFDs to those whose files cannot state any. Returns their names."""
        kept_names: set[str] = set()
        for application_id, application in self.applications.items():
            if application_id in self.verbatim_ids or application_id not in present:
                continue
            for pfd_id, pfd in application["pfds"].items():
                members = new_members(present[application_id]["pfds"].get(pfd_id, {}))
                cast(dict[str, object], pfd).update(members)
                kept_names.update(members)
        return kept_names

    def set_allowed_delay(self, place: Place, application_id: str, value: str) -> None:
        """Set an application's `allowedDelay` from a number of seconds, which is cut to the most that a PFDF keeps."""
        if _SCIENTIFIC_NUMBER.fullmatch(value):
            value = f"{Decimal(value).normalize():f}"
        match = _WHOLE_NUMBER.fullmatch(value)
        if not match:
            self.add_fault(place, f"the allowed delay is a whole number of seconds in plain digits, not {value!r}")
            return
        seconds = min(int(match["digits"]), MAX_ALLOWED_DELAY_SECONDS)
        application = self.ensure_application(place, application_id)
        first_value = application.setdefault("allowedDelay", seconds)
        if first_value != seconds:
            self.add_fault(place, f"allowedDelay is {seconds} here but {first_value} further up")

    def finish(self) -> None:
        """Make the checks that need the whole catalogue. Call this once, after the last file."""
        self._note_similar_ids()
        if not self.faults:
            self._check_as_the_service_would()

    def place_of_entry(self, application_id: str, pfd_id: str, entry: str) -> Place:
        """Return where an entry was read, or where its application was if the PFD has no such entry."""
        for member in FILTER_MEMBERS:
            if place := self.places.get((application_id, pfd_id, member, entry)):
                return place
        return self.places[(application_id,)]

    def _check_encoding(self, place: Place, value: str) -> None:
        if place.encoding_is_guessed and not value.isascii():
            advice = "save the file as UTF-8, or name its code page with --encoding"
            if looks_western(value):
                self.add_note(place, f"read {value!r} as Windows-1252; if that is wrong, {advice}")
            else:
                self.add_fault(place, f"cannot tell the encoding of {value!r}: {advice}")
        elif looks_garbled(value):
            self.add_fault(place, f"{value!r} was garbled by an earlier change of encoding: type it again")

    def _note_similar_ids(self) -> None:
        """Compare the ids of all applications, and those of the PFDs within each application."""
        first_spellings: dict[tuple[str, ...], str] = {}
        for path, place in self.places.items():
            is_entry = len(path) > 2  # The key of an application has one part, and that of a PFD two.
            if is_entry:
                continue
            *parent, spelling = path
            first_spelling = first_spellings.setdefault((*parent, plain_spelling(spelling)), spelling)
            if first_spelling != spelling:
                difference = describe_difference(spelling, first_spelling)
                note = f"{spelling!r} and {first_spelling!r} differ only in {difference}, and count as two"
                first_place = self.places[(*parent, first_spelling)]
                if first_place.file != place.file:
                    note += f"; the other is in {first_place}"
                self.add_note(place, note)

    def _check_as_the_service_would(self) -> None:
        """Apply the PFDF's own rules, so that it will refuse no application for its form."""
        for application_id, application in self.applications.items():
            for _cause, json_path, reason in application_faults(application_id, application):
                match json_path:
                    case ("pfds", pfd_id, *_):
                        place = self.places[application_id, str(pfd_id)]
                    case _:
                        place = self.places[(application_id,)]
                self.add_fault(place, f"{application_id!r}: {reason}")


def _written_out(member: FilterMember, entry: str, scope: PortScope) -> list[str]:
    """Turn an entry as people write it into entries as the standard has them. Raises ValueError with the reason."""
    if not entry:
        raise ValueError("a filter is empty")
    if member == "flowDescriptions":
        return _flow_descriptions(entry, scope)
    if member == "domainNames":
        return [_domain_name(entry)]
    return [entry]


def _flow_descriptions(entry: str, scope: PortScope) -> list[str]:
    """Make flow descriptions of an address, a network or a range. A whole flow description stays as it is."""
    if networks := parse_networks(entry):
        return [description for network in networks for description in scope.flow_descriptions(network)]
    if scope != UNLIMITED_SCOPE:
        raise ValueError("a port or a protocol goes with an address; a whole flow description has its own")
    return [entry]


def _domain_name(entry: str) -> str:
    """Check that this is one domain name or pattern, and return an international name as Punycode."""
    if _NOT_ONE_NAME.search(entry):
        raise ValueError(f"{entry[:80]!r} is not one domain name or pattern")
    if entry[0].isdecimal() and parse_networks(entry):
        raise ValueError(f"{entry[:80]!r} is an address, which belongs among the flows")
    if not entry.isascii() and domain_pattern(entry).kind != "regex":
        return wire_name(entry, wildcards=True)
    return entry
