"""What must be done for an AF's applications to match the files."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pfdf.domain.differences import Difference, differences


class Plan(NamedTuple):
    add: dict[str, list[Difference]]
    change: dict[str, list[Difference]]
    remove: dict[str, list[Difference]]
    unchanged: int
    unmanaged: list[str]
    """Those that the files lack, and that stay because pruning was not asked for."""

    @property
    def size(self) -> int:
        return len(self.add) + len(self.change) + len(self.remove)


def make_plan(wanted: Mapping[str, Any], present: Mapping[str, Any], *, prune: bool) -> Plan:
    found = {key: differences(present.get(key, {}), data) for key, data in wanted.items()}
    extra = sorted(present.keys() - wanted.keys())
    return Plan(
        add={key: lines for key, lines in found.items() if key not in present},
        change={key: lines for key, lines in found.items() if key in present and lines},
        remove={key: differences(present[key], {}) for key in extra if prune},
        unchanged=sum(not lines for lines in found.values()),
        unmanaged=[] if prune else extra,
    )
