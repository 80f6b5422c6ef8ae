"""Works out what must be done so that an AF's applications in a PFDF match the files."""

from collections.abc import Mapping
from typing import NamedTuple

from pfdf.domain.differences import Difference, differences
from pfdf.domain.pfds import FILTERS
from pfdf.generated.af import PfdData


class CataloguePlan(NamedTuple):
    """The applications to add, change and remove. Each is given by its id, with the differences that this makes."""

    add: dict[str, list[Difference]]
    change: dict[str, list[Difference]]
    remove: dict[str, list[Difference]]
    unchanged: int
    """How many applications already are as in the files."""
    unmanaged: list[str]
    """The ids of the applications that the files lack, and that stay because pruning was not asked for."""

    @property
    def size(self) -> int:
        """How many applications the plan adds, changes or removes."""
        return len(self.add) + len(self.change) + len(self.remove)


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
        return CataloguePlan(to_add, to_change, remove={}, unchanged=unchanged_count, unmanaged=unwanted_ids)
    to_remove = {application_id: differences(present[application_id], {}) for application_id in unwanted_ids}
    return CataloguePlan(to_add, to_change, to_remove, unchanged=unchanged_count, unmanaged=[])


def shrinkage(plan: CataloguePlan, present: Mapping[str, PfdData], application_id: str) -> Shrinkage:
    """Measure how much of one application the plan's changes would remove."""
    planned_changes = plan.change.get(application_id, [])
    removal_of_everything = differences(present.get(application_id, {}), {})
    return Shrinkage(_count_removed_filters(planned_changes), _count_removed_filters(removal_of_everything))


def _count_removed_filters(changes: list[Difference]) -> int:
    return sum(1 for change in changes if change.sign == "-" and change.member in FILTERS)
