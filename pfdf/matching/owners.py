"""Whose a name is, by the Public Suffix List that the library ships."""

from functools import cache
from typing import Any


@cache
def _list(only_icann: bool) -> Any:
    from publicsuffixlist import PublicSuffixList

    return PublicSuffixList(accept_unknown=False, only_icann=only_icann)


def has_one_owner(name: str) -> bool:
    """Whether all names below it are one party's. That is not so of `com`, `co.uk` or `github.io`."""
    return "." in name and not _list(False).is_public(name)


def is_registry(name: str) -> bool:
    """Whether it is a top-level domain, or a level below one at which anyone can register."""
    return bool(_list(True).is_public(name))
