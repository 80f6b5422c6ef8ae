r"""Finds, among very many regular expressions, those that match a text, and runs few of the others.

Most expressions require some text: whatever `^v\d+\.example\.com$` matches contains `.example.com`. Each expression is
filed under one short piece of such text, here `mple.com`. A search slides a window over the text that is asked about,
and looks up every piece that it sees: `v1.examp`, `1.exampl`, and so on to `mple.com`. So its cost follows the length
of the text, not the number of expressions.

An expression that requires too little text is filed under the empty piece, and is a candidate in every search.
"""

from collections.abc import Iterator
from typing import Generic, TypeVar

from pfdf.matching.regex_engine import found_in
from pfdf.matching.regexes import required_texts

Owner = TypeVar("Owner")

# A long piece is rare, and so gives few candidates. The short length serves expressions that have no long piece.
_PIECE_LENGTHS = (8, 3)
# Only every fourth piece of a text is considered for filing. That is choice enough, and quicker.
_PIECE_STRIDE_CHARACTERS = 4


class PatternIndex(Generic[Owner]):
    """A set of regular expressions, each with an owner: whatever the caller wants back when it is found."""

    def __init__(self) -> None:
        self._by_piece: dict[str, list[tuple[Owner, str]]] = {}
        self._lengths_in_use: set[int] = set()

    def add(self, owner: Owner, source: str) -> None:
        piece = self._choose_piece(required_texts(source))
        if piece:
            self._lengths_in_use.add(len(piece))
        self._by_piece.setdefault(piece, []).append((owner, source))

    def candidates(self, text: str) -> Iterator[tuple[Owner, str]]:
        """Yield the owner and the source of each expression that may match. `confirm_match` tells which do.

        That is left to the caller, who can often skip an owner at less cost.
        """
        lowered = text.lower()
        pieces = {""}
        for length in self._lengths_in_use:
            pieces |= {lowered[start : start + length] for start in range(len(lowered) - length + 1)}
        for piece in sorted(self._by_piece.keys() & pieces):  # Sorting makes the order the same in every run.
            yield from self._by_piece[piece]

    def _choose_piece(self, texts: list[str]) -> str:
        """Return a piece of these texts under which few expressions are filed. It is empty if they are too short."""
        for length in _PIECE_LENGTHS:
            pieces = [
                text[start : start + length]
                for text in texts
                for start in range(len(text) - length, -1, -_PIECE_STRIDE_CHARACTERS)
            ]
            pieces += [text[:length] for text in texts if len(text) > length]  # The stride may miss a text's start.
            for piece in pieces:
                if piece not in self._by_piece:
                    return piece
            if pieces:
                return min(pieces, key=lambda piece: len(self._by_piece[piece]))
        return ""


def confirm_match(source: str, text: str) -> bool:
    """Whether an expression is found in a text. Compiling it is costly, so its required texts are looked for first."""
    lowered = text.lower()
    for required_text in required_texts(source):
        if required_text not in lowered:
            return False
    return found_in(source, text)
