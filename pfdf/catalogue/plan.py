"""What must be done for an AF's applications to match the files."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pfdf.domain.differences import Difference, differences
from pfdf.domain.pfds import FILTERS


class CataloguePlan(NamedTuple):
    add: dict[str, list[Difference]]
    change: dict[str, list[Difference]]
    remove: dict[str, list[Difference]]
    unchanged: int
    unmanaged: list[str]
    """Those that the files lack, and that stay because pruning was not asked for."""

    @property
    def size(self) -> int:
        return len(self.add) + len(self.change) + len(self.remove)


def shrinkage(plan: CataloguePlan, present: Mapping[str, Any], key: str) -> tuple[int, int]:
    """How many of an application's entries would go, and how many it has."""
    going, held = plan.change.get(key, ()), differences(present.get(key, {}), {})
    return sum(d.sign == "-" and d.member in FILTERS for d in going), sum(d.member in FILTERS for d in held)


def make_plan(wanted: Mapping[str, Any], present: Mapping[str, Any], *, prune: bool) -> CataloguePlan:
    found = {key: differences(present.get(key, {}), data) for key, data in wanted.items()}
    extra = sorted(present.keys() - wanted.keys())
    return CataloguePlan(
        add={key: lines for key, lines in found.items() if key not in present},
        change={key: lines for key, lines in found.items() if key in present and lines},
        remove={key: differences(present[key], {}) for key in extra if prune},
        unchanged=sum(not lines for lines in found.values()),
        unmanaged=[] if prune else extra,
    )
