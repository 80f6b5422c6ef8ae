"""Holds the applications and the DNS answers, and gives the table that they call for, and a matcher for verdicts."""

from collections.abc import Mapping

from pfdf.matching.index import Index
from pfdf.matching.matcher import Matcher
from pfdf.matching.pfds import Pfds
from pfdf.matching.traffic import Traffic
from pfdf.packets.enforcing.address_maps import AddressMaps
from pfdf.packets.enforcing.applications import EnforcedApplication, Numbers, read_application
from pfdf.packets.enforcing.claims import Block, Claims, Interval, claims_by_name, merged, updated_intervals
from pfdf.packets.enforcing.layout import UNRECOGNISED, Layout, chain_of
from pfdf.packets.enforcing.learnt import LearntAddresses
from pfdf.packets.enforcing.policy import EnforcePolicy
from pfdf.packets.enforcing.table import IP_VERSIONS, IpVersion, Table
from pfdf.packets.naming.lookups import Lookup, Names

MAX_TTL_SECONDS = 7 * 86_400


class Rules:
    """All that is being enforced. It does no I/O. `earlier_numbers` are those that the last run left in the table."""

    def __init__(self, policy: EnforcePolicy, earlier_numbers: Mapping[str, int] = {}) -> None:
        self.policy = policy
        self.applications: dict[str, EnforcedApplication] = {}
        self.numbers = Numbers(policy.connection_mark_mask, earlier_numbers)
        self.matcher = Matcher({})
        """It has all PFDs that can be enforced, and judges connections."""
        self.needs_certificates = False
        """Whether a verdict must wait for the server's certificate, even if the client has stated a name."""

        self._layout = Layout(policy)
        self._address_maps = AddressMaps(self._layout, has_learnt_addresses=bool(policy.resolvers))
        self.learnt = LearntAddresses(self._address_maps, self._claims_of_names)
        self._name_matcher = Matcher({})  # It has only the names, for DNS answers, which tell of no port.
        self._items_by_application: dict[str, Table] = {}
        self._intervals: dict[IpVersion, list[Interval]] = {ip: [] for ip in IP_VERSIONS.values()}
        self._flow_items = self._address_maps.for_intervals(self._intervals)
        self._items_for_pfds = self._join_items_for_pfds()

    def change(self, changes: Mapping[str, Pfds]) -> None:
        """Take in the new PFDs of some applications. One without PFDs has been removed."""
        changed_names = Index[str]()
        changed_blocks: set[Block] = set()
        for application_id, pfds in changes.items():
            new = read_application(application_id, pfds, watches_dns=bool(self.policy.resolvers))
            old = self.applications.get(application_id) or EnforcedApplication(application_id, entry_count=0)
            changed_blocks.update(block for block, _ in new.blocks.items() ^ old.blocks.items())
            if self.learnt.lookups.count:
                changed_names.add(application_id, old.named_pfds)
                changed_names.add(application_id, new.named_pfds)
            self._set_application(new, exists=bool(pfds))

        if changed_blocks:
            self._update_flow_items(changed_blocks)
        self._items_for_pfds = self._join_items_for_pfds()
        self.needs_certificates = any(application.needs_certificate for application in self.applications.values())
        self.learnt.names_changed(lambda name: any(True for _ in changed_names.candidates(Traffic(name))))

    def learn(self, ue: bytes, lookup: Lookup, now: float) -> bool:
        """Take in a DNS answer to a UE. Return False if there is no room for all of it."""
        seconds = max(min(lookup.ttl, MAX_TTL_SECONDS), self.policy.min_ttl_seconds)
        has_room_for_all = True
        for address in lookup.addresses:
            if not self._claims_of_names(lookup.names, address):
                self.learnt.remember_unlisted(ue, lookup.names, address, now + self.policy.min_ttl_seconds)
            elif not self.learnt.remember(ue, lookup.names, address, now + seconds):
                has_room_for_all = False
        return has_room_for_all

    def table(self, now: float, *, whole: bool = False) -> tuple[Table, Table]:
        """Return what the kernel should hold, and the elements by which its maps merely grow since the last call.

        Pass `whole` if the kernel may not have what the last call returned.
        """
        if not self.policy.resolvers:
            return self._items_for_pfds, {}
        learnt_items, additions = self.learnt.table(now, whole=whole)
        return self._items_for_pfds | learnt_items, additions

    def _set_application(self, application: EnforcedApplication, *, exists: bool) -> None:
        self.matcher.set_application(application.id, application.pfds, application.entry_count)
        self._name_matcher.set_application(application.id, application.named_pfds, application.entry_count)
        if exists:
            self.applications[application.id] = application
            number = self.numbers.give(application.id)
            self._items_by_application[application.id] = self._layout.application(application, number)
        else:
            self.applications.pop(application.id, None)
            self.numbers.release(application.id)
            self._items_by_application.pop(application.id, None)

    def _update_flow_items(self, changed_blocks: set[Block]) -> None:
        for ip in IP_VERSIONS.values():
            if changed := [block for block in changed_blocks if block.bits == ip.bits]:
                all_blocks = (pair for application in self.applications.values() for pair in application.blocks.items())
                self._intervals[ip] = updated_intervals(self._intervals[ip], changed, all_blocks)
        self._flow_items = self._address_maps.for_intervals(self._intervals)

    def _join_items_for_pfds(self) -> Table:
        """All of the table but the learnt addresses."""
        chains_by_number = {self.numbers.unrecognised: UNRECOGNISED}
        table = self._layout.frame(self.numbers.unrecognised)
        for application_id, items in self._items_by_application.items():
            table |= items
            if number := self.numbers.by_id.get(application_id):
                chains_by_number[number] = chain_of(application_id)
        return table | self._flow_items | self._layout.verdict_map(chains_by_number)

    def _claims_of_names(self, names: Names, address: bytes) -> Claims:
        """The claims of the first name that matches. An alias is often a CDN's, and says less than its customer's."""
        for name in names:
            claims: Claims = ()
            for application_id, match in self._name_matcher.matches(Traffic(name, dn_protocol="DNS_QNAME")):
                blocks = self.applications[application_id].blocks_of_named_pfds[match.pfd_id]
                claims = merged(claims, claims_by_name(blocks, match.rank, address))
            if claims:
                return claims
        return ()
