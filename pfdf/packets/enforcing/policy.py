"""What the operator has asked `pfdf enforce` to do."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class EnforcePolicy:
    """The options that shape the table. Applications are given by their ids."""

    interfaces: Sequence[str]
    """The UPF's tunnel devices, behind which the UEs are."""
    resolvers: Sequence[str] = ()
    """The addresses of the DNS servers whose answers are believed."""
    marks: Mapping[str, int] = field(default_factory=dict)
    limits: Mapping[str, int] = field(default_factory=dict)
    """In bytes a second, for each UE and direction."""
    blocked: Collection[str] = ()
    counts_each_ue: bool = False
    min_ttl_seconds: float = 300
    connection_mark_mask: int = 0xFFFF0000
    """The bits of the connection mark that are ours. They lie next to each other."""

    @property
    def named_ids(self) -> list[str]:
        """The applications that are marked, limited or blocked."""
        return list(dict.fromkeys([*self.marks, *self.limits, *self.blocked]))
