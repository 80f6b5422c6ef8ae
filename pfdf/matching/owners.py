"""Tells whether the names below a domain belong to one party or to many, by the Public Suffix List.

The list is the one that the library ships. Its ICANN section has the registries, such as `com` and `co.uk`. Its private
section has the domains of companies that give names to their customers, such as `github.io`.
"""

from functools import cache
from typing import Any


def has_one_owner(name: str) -> bool:
    """Whether all names below this one are one party's. That is not so of `com`, `co.uk` or `github.io`."""
    return "." in name and not _is_public_suffix(name, only_icann=False)


def is_registry(name: str) -> bool:
    """Whether this is a top-level domain, or a level below one at which anyone can register, such as `co.uk`."""
    return _is_public_suffix(name, only_icann=True)


def is_whole_registry(domain: str) -> bool:
    """Whether a domain is like `com` or `co.uk`, or is a top-level domain that the list does not know."""
    return "." not in domain or is_registry(domain)


def _is_public_suffix(name: str, *, only_icann: bool) -> bool:
    # Putting the list's names into Punycode takes most of the time of loading it, and few catalogues need that.
    suffixes = _suffix_list(only_icann=only_icann, with_punycode="xn--" in name.lower())
    return bool(suffixes.is_public(name))


@cache
def _suffix_list(*, only_icann: bool, with_punycode: bool) -> Any:
    """Load the list on first use, since most processes never need it. The library has no type hints."""
    from publicsuffixlist import PublicSuffixList

    return PublicSuffixList(accept_unknown=False, accept_encoded_idn=with_punycode, only_icann=only_icann)
