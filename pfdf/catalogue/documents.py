"""Reads applications from YAML and JSON, in our short form or in one of the standard's shapes.

The short form maps ids to applications, and may stand under the key `applications`:

    video:
      domains: [video.example.com]
      flows: [192.0.2.0/24]

The standard's shapes are a PfdManagement body (`pfdDatas`), one PfdData, an entry of a Fetch answer, and the list
`pfdDataForApp` in free5GC's uerouting.yaml. Their entries are taken verbatim, that is, exactly as written.
Only these shapes can state a PFD's new members, which are those that pfdf does not know. In the short form, an unknown
key is a typing error.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from yaml import MappingNode, Node, ScalarNode, SequenceNode

from pfdf.catalogue.builder import CatalogueBuilder
from pfdf.catalogue.list_formats.choice import format_named
from pfdf.catalogue.members import DEFAULT_PFD_IDS, FILTER_MEMBERS, member_named
from pfdf.catalogue.place import Place
from pfdf.catalogue.scope import read_scope
from pfdf.catalogue.sources import ProviderSource, SourceReader, advice_for_provider_file
from pfdf.catalogue.trees import empty_document, is_null, line_of, read_trees, report_odd_space, scalar_value
from pfdf.domain.pfds import KNOWN_PFD_MEMBERS

_ID_KEYS = ("externalAppId", "applicationId")  # An application's id for an AF, and for an SMF
_TOP_LEVEL_KEYS = {"applications", "pfdDatas", "pfdDataForApp", *_ID_KEYS}
_SOURCE_KEYS = {"source", "select", "format", "ports", "protocol"}
# A PFDF adds these to its answers. They are ignored, so that a saved answer can be applied.
_KEYS_SET_BY_THE_SERVICE = {"self", "cachingTime", "cachingTimer", "pfdTimestamp", "supportedFeatures"}
_MAX_MEMBER_DEPTH = 100  # How deep the value of a new member may be nested. It is read by recursion.


class _Field(NamedTuple):
    """One key of a mapping, with the place of that key, and its value."""

    name: str
    place: Place
    value: Node


def read_document(
    builder: CatalogueBuilder, file_place: Place, text: str, sources: SourceReader, *, is_json: bool
) -> None:
    """Add the applications of a YAML or JSON file to the builder.

    What is wrong with the file is recorded in the builder as faults, and not raised. `sources` reads, and may download,
    the providers' files that an application names under `from`.
    """
    roots = read_trees(builder, file_place, text, is_json=is_json)
    if roots is None:
        return
    bodies = _bodies(roots)
    if is_json and not any(_looks_like_catalogue(body) for body in bodies):
        advice = advice_for_provider_file(Path(file_place.file).name, text)
        if advice:
            builder.add_fault(file_place, advice)
            return

    faults_before = len(builder.faults)
    for body in bodies:
        _BodyReader(builder, file_place, sources).read(body)
    faults_after = len(builder.faults)
    if not is_json and faults_after > faults_before and report_odd_space(builder, file_place, text):
        del builder.faults[faults_before:faults_after]  # They all follow from that one character.


def _bodies(roots: list[Node]) -> list[Node]:
    """Return the parts of a file that are read one by one: each document, or each item of one that is an array."""
    # An empty document does no harm beside others, as when a file ends in `---`.
    filled_roots = [root for root in roots if not is_null(root)]
    if not filled_roots:
        return roots[:1] or [empty_document()]
    bodies: list[Node] = []
    for root in filled_roots:
        if isinstance(root, SequenceNode):
            bodies.extend(root.value)
        else:
            bodies.append(root)
    return bodies


def _looks_like_catalogue(body: Node) -> bool:
    """Tell whether a JSON body has a key of one of our shapes, or something that looks like an application."""
    if not isinstance(body, MappingNode):
        return False
    return any(key.value in _TOP_LEVEL_KEYS or _looks_like_application(value) for key, value in body.value)


def _looks_like_application(node: Node) -> bool:
    if not isinstance(node, MappingNode):
        return False
    return any(key.value == "from" or member_named(key.value) in (*FILTER_MEMBERS, "pfds") for key, _ in node.value)


def _items(node: Node) -> list[Node]:
    """Return the items of a list. One item needs no brackets, and null is an empty list."""
    if isinstance(node, SequenceNode):
        return list(node.value)
    if is_null(node):
        return []
    return [node]


class _BodyReader:
    """Reads one body, which is a document or an item of a top-level array, into the builder."""

    def __init__(self, builder: CatalogueBuilder, file_place: Place, sources: SourceReader) -> None:
        self._builder = builder
        self._file_place = file_place
        self._sources = sources
        # `read` sets this if the body has one of the standard's shapes. Then texts are not cleaned (unless the encoding
        # is guessed), entries and dnProtocol stay as written, `pfds` may be a list, and other keys may stand beside
        # `applications`.
        self._verbatim = False

    def read(self, body: Node) -> None:
        """Find out which shape the body has, and read its applications."""
        fields = {field.name: field for field in self._fields(body)}
        # In the short form, such a key would be an application of that name, and have a mapping as its value.
        states_own_id = any(key in fields and isinstance(fields[key].value, ScalarNode) for key in _ID_KEYS)
        self._verbatim = states_own_id or "pfdDatas" in fields or "pfdDataForApp" in fields
        if states_own_id:
            self._read_application_with_own_id(body)
        elif "pfdDataForApp" in fields:  # free5GC's file has many other keys, which do not concern us.
            listed = fields["pfdDataForApp"]
            if is_null(listed.value):
                reason = "there are no applications here; if that is meant, write `pfdDataForApp: []`"
                self._builder.add_fault(listed.place, reason)
            for application in _items(listed.value):
                self._read_application_with_own_id(application)
        else:
            self._read_applications_by_id(body, fields)

    def _read_applications_by_id(self, body: Node, fields: dict[str, _Field]) -> None:
        """Read a mapping from ids to applications. It is under `pfdDatas` or `applications`, or is the body itself."""
        if "applications" in fields and "overlaps" in fields:
            overlaps = fields.pop("overlaps")
            self._read_overlaps(overlaps.value)
        if "applications" in fields and len(fields) > 1 and not self._verbatim:
            stray = next(field for field in fields.values() if field.name != "applications")
            self._builder.add_fault(stray.place, f"{stray.name!r} stands beside `applications`: indent it")
            return

        wrapper = fields.get("pfdDatas") or fields.get("applications")
        if wrapper:
            is_left_empty = is_null(wrapper.value)
            applications = self._fields(wrapper.value)
        else:
            is_left_empty = is_null(body)
            applications = iter(fields.values())
        if is_left_empty:
            reason = "there are no applications here; if that is meant, write `applications: {}`"
            self._builder.add_fault(self._place(body), reason)
            return
        for application in applications:
            self._read_application(application.place, application.name, application.value)

    def _read_overlaps(self, node: Node) -> None:
        """Read `overlaps`, which maps an application to those that it is meant to overlap."""
        for field in self._fields(node):
            for other_application in _items(field.value):
                self._builder.overlaps.append((field.name, self._text(other_application)))

    def _read_application_with_own_id(self, node: Node) -> None:
        """Read a PfdData or an entry of a Fetch answer, whose id is one of its members."""
        ids = [self._text(field.value) for field in self._fields(node) if member_named(field.name) == "externalAppId"]
        if ids:
            self._read_application(self._place(node), ids[0], node)
        else:
            self._builder.add_fault(self._place(node), "this has no applicationId")

    def _read_application(self, place: Place, application_id: str, node: Node) -> None:
        if application_id in self._builder.applications:
            first_place = self._builder.places[(application_id,)]
            self._builder.add_fault(place, f"the application {application_id!r} is also in {first_place}")
            return
        self._builder.ensure_application(place, application_id)
        if self._verbatim:
            self._builder.verbatim_ids.add(application_id)
        # `pfds` is read last, so that it sees whether `domains`, `urls` or `flows` has made a PFD with the same id.
        fields = sorted(self._fields(node), key=lambda field: member_named(field.name) == "pfds")
        for field in fields:
            self._read_application_field(application_id, field)

    def _read_application_field(self, application_id: str, field: _Field) -> None:
        member = member_named(field.name)
        if member == "pfds":
            for pfd in self._pfds(field.value):
                self._read_pfd(pfd.place, application_id, pfd.name, pfd.value)
        elif member == "allowedDelay":
            if not is_null(field.value):
                self._builder.set_allowed_delay(field.place, application_id, self._text(field.value))
        elif member == "externalAppId":
            self._check_repeated_id(field, application_id)
        elif field.name == "from":
            for source in _items(field.value):
                self._read_source(application_id, source)
        elif field.name in ("partialFlag", "removalFlag"):
            if self._text(field.value) != "false":
                self._builder.add_fault(field.place, "this is a change of an application, not all of its PFDs")
        elif field.name not in _KEYS_SET_BY_THE_SERVICE:
            self._read_pfd_field(application_id, None, field)

    def _pfds(self, node: Node) -> Iterator[_Field]:
        """Yield each PFD, with its id as the name. An AF's are a mapping; an SMF's are a list, and need no ids."""
        is_list_for_smf = self._verbatim and isinstance(node, SequenceNode)
        if not is_list_for_smf:
            yield from self._fields(node)
            return
        for number, pfd in enumerate(node.value, 1):
            values = self._values_by_member(pfd)
            if "sourceNfType" in values:
                self._builder.add_note(self._file_place, "left out PFDs that came from an NWDAF")
                continue
            pfd_id = self._text(values["pfdId"]) if "pfdId" in values else f"pfd-{number}"
            yield _Field(pfd_id, self._place(pfd), pfd)

    def _read_pfd(self, place: Place, application_id: str, pfd_id: str, node: Node) -> None:
        if pfd_id in self._builder.applications[application_id]["pfds"]:
            self._builder.add_fault(place, f"the PFD {pfd_id!r} is also made by the list of that name")
        self._builder.ensure_pfd(place, application_id, pfd_id)
        for field in self._fields(node):
            self._read_pfd_field(application_id, pfd_id, field)

    def _read_pfd_field(self, application_id: str, pfd_id: str | None, field: _Field) -> None:
        """Read a member of a PFD. `pfd_id` is None for one that stands directly in the application."""
        member = member_named(field.name)
        if member in FILTER_MEMBERS:
            for item in _items(field.value):
                entry = self._text(item)
                place = self._place(item)
                self._builder.add_filter(place, application_id, pfd_id, member, entry, verbatim=self._verbatim)
        elif member == "dnProtocol":
            if pfd_id is None:
                pfd_id = DEFAULT_PFD_IDS["domainNames"]
            protocol = self._text(field.value)
            self._builder.set_dn_protocol(field.place, application_id, pfd_id, protocol, verbatim=self._verbatim)
        elif member == "pfdId" and pfd_id is not None:
            self._check_repeated_id(field, pfd_id)
        elif self._verbatim and pfd_id is not None and field.name not in KNOWN_PFD_MEMBERS:
            value = self._json_value(field.value)
            self._builder.set_new_member(field.place, application_id, pfd_id, field.name, value)
        else:
            expected = "domains, urls, flows, dnProtocol"
            if pfd_id is None:
                expected += ", allowedDelay, from or pfds"
            self._builder.add_fault(field.place, f"{field.name!r} is unknown here; expected {expected}")

    def _read_source(self, application_id: str, node: Node) -> None:
        """Read one item of `from`, and add its source's entries. The item may be just the path or the URL."""
        place = self._place(node)
        faults_before = len(self._builder.faults)
        values = {"source": node} if isinstance(node, ScalarNode) else self._values_by_member(node)
        if "source" not in values or not _SOURCE_KEYS.issuperset(values):
            reason = "each item of `from` has source, and may have select, ports and protocol, and a list's format"
            self._builder.add_fault(place, reason)
            return
        if "format" in values and "select" in values:
            self._builder.add_fault(place, "`format` is for a list and `select` is for JSON, so give only one of them")
            return
        protocols = self._joined_texts(values["protocol"]) if "protocol" in values else ""
        ports = self._joined_texts(values["ports"]) if "ports" in values else ""
        select = self._text(values["select"]) if "select" in values else None
        location = self._text(values["source"])
        try:
            scope = read_scope(protocols, ports)
            list_format = format_named(self._text(values["format"])) if "format" in values else None
        except ValueError as error:
            self._builder.add_fault(place, str(error))
            return
        if len(self._builder.faults) == faults_before:
            self._sources.add_entries(place, application_id, ProviderSource(location, select, scope, list_format))

    def _check_repeated_id(self, field: _Field, expected_id: str) -> None:
        """Check that the id inside an application or a PFD is the one that it is filed under."""
        if self._text(field.value) != expected_id:
            reason = f"{field.name} differs from {expected_id!r}, the name it is filed under"
            self._builder.add_fault(field.place, reason)

    def _fields(self, node: Node) -> Iterator[_Field]:
        """Yield the fields of a mapping. Null has none; any other node is a fault, and so is a repeated key."""
        if not isinstance(node, MappingNode):
            if not is_null(node):
                self._builder.add_fault(self._place(node), "expected names, each with a colon and its value")
            return
        seen_names = set()
        for key, value in node.value:
            name = self._text(key)
            if name in seen_names:
                self._builder.add_fault(self._place(key), f"{name!r} occurs twice")
            else:
                seen_names.add(name)
                yield _Field(name, self._place(key), value)

    def _values_by_member(self, node: Node) -> dict[str, Node]:
        """Return a mapping's values by the members that its keys stand for. Other keys stay as they are written."""
        return {member_named(field.name) or field.name: field.value for field in self._fields(node)}

    def _json_value(self, node: Node, depth: int = 0) -> object:
        """Return what a node stands for in JSON, with its numbers, booleans and nulls."""
        if depth > _MAX_MEMBER_DEPTH:
            self._builder.add_fault(self._place(node), f"a member may be nested {_MAX_MEMBER_DEPTH} deep at most")
            return None
        if isinstance(node, MappingNode):
            return {field.name: self._json_value(field.value, depth + 1) for field in self._fields(node)}
        if isinstance(node, SequenceNode):
            return [self._json_value(item, depth + 1) for item in node.value]
        return scalar_value(node)

    def _joined_texts(self, node: Node) -> str:
        """Return a list such as `[80, 443]` as a table's cell would have it."""
        return ",".join(self._text(item) for item in _items(node))

    def _text(self, node: Node) -> str:
        """Return a scalar's text. Any other node is a fault, and gives `?` so that reading can go on."""
        # For YAML, `Null` and `NULL` are null too. Here they may be names.
        is_missing = is_null(node) and node.value in ("", "~", "null")
        if is_missing or not isinstance(node, ScalarNode):
            self._builder.add_fault(self._place(node), "expected text here; quote it if it has brackets or a colon")
            return "?"
        if self._verbatim and not self._file_place.encoding_is_guessed:
            return str(node.value)
        return self._builder.clean_text(self._place(node), node.value)

    def _place(self, node: Node) -> Place:
        return self._file_place.at_line(line_of(node))
