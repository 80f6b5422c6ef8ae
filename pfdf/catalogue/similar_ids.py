"""Recognises ids that a person would take for the same, although a PFDF counts them as two."""

import unicodedata
from collections.abc import Callable

# Each slight difference, with a function that removes it. Full-width letters come first, as they include a dot.
_REMOVERS_BY_DIFFERENCE: dict[str, Callable[[str], str]] = {
    "full-width or other forms of letters": lambda text: unicodedata.normalize("NFKC", text),
    "case": str.casefold,
    "a final dot": lambda text: text.rstrip(".\N{IDEOGRAPHIC FULL STOP}"),
}


def plain_spelling(identifier: str, *, keeping: str | None = None) -> str:
    """Return the spelling that similar ids share, such as `video` for `Video.`. One difference may be kept."""
    for difference, remove in _REMOVERS_BY_DIFFERENCE.items():
        if difference != keeping:
            identifier = remove(identifier)
    return identifier


def describe_difference(first: str, second: str) -> str:
    """Say how two ids with the same plain spelling differ, such as "case and a final dot"."""
    differences = [
        difference
        for difference in _REMOVERS_BY_DIFFERENCE
        if plain_spelling(first, keeping=difference) != plain_spelling(second, keeping=difference)
    ]
    # A ligature such as U+FB01 is undone by the change of case too, so neither difference is needed by itself.
    return " and ".join(differences) or "the forms of letters"
