"""Works out what must be done so that an AF's applications in a PFDF match the files."""

from collections.abc import Mapping
from typing import NamedTuple

from pfdf.domain.differences import Difference, differences
from pfdf.domain.pfds import PFD_FILTER_MEMBERS
from pfdf.generated.af import PfdData


class CataloguePlan(NamedTuple):
    """The applications to add, change and remove. Each is given by its id, with the differences that this makes."""

    to_add: dict[str, list[Difference]]
    to_change: dict[str, list[Difference]]
    to_remove: dict[str, list[Difference]]
    unchanged_count: int
    """How many applications already are as in the files."""
    unmanaged_ids: list[str]
    """The ids of the applications that the files lack, and that stay because pruning was not asked for."""

    @property
    def change_count(self) -> int:
        """How many applications the plan adds, changes or removes."""
        return len(self.to_add) + len(self.to_change) + len(self.to_remove)


class Shrinkage(NamedTuple):
    """How many of an application's names, URLs and flows a plan would remove, and how many it has before that."""

    removed_count: int
    present_count: int


def make_plan(wanted: Mapping[str, PfdData], present: Mapping[str, PfdData], *, prune: bool) -> CataloguePlan:
    """Plan how the `present` applications become the `wanted` ones. Only with `prune` are any removed."""
    to_add = {}
    to_change = {}
    unchanged_count = 0
    for application_id, application in wanted.items():
        if application_id not in present:
            to_add[application_id] = differences({}, application)
        elif changes := differences(present[application_id], application):
            to_change[application_id] = changes
        else:
            unchanged_count += 1

    unwanted_ids = sorted(present.keys() - wanted.keys())
    if not prune:
        return CataloguePlan(
            to_add, to_change, to_remove={}, unchanged_count=unchanged_count, unmanaged_ids=unwanted_ids
        )
    to_remove = {application_id: differences(present[application_id], {}) for application_id in unwanted_ids}
    return CataloguePlan(to_add, to_change, to_remove, unchanged_count=unchanged_count, unmanaged_ids=[])


def measure_shrinkage(plan: CataloguePlan, present: Mapping[str, PfdData], application_id: str) -> Shrinkage:
    """Measure how much of one application the plan's changes would remove."""
    planned_changes = plan.to_change.get(application_id, [])
    removal_of_everything = differences(present.get(application_id, {}), {})
    return Shrinkage(_count_removed_filters(planned_changes), _count_removed_filters(removal_of_everything))


def _count_removed_filters(changes: list[Difference]) -> int:
    return sum(1 for change in changes if change.sign == "-" and change.member in PFD_FILTER_MEMBERS)
