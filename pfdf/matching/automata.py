"""Reasons about all texts that a regular expression matches, by running it over the states of a small automaton."""

from collections.abc import Callable, Hashable
from functools import lru_cache

from pfdf.matching.regexes import Node, TooHard, characters, parse

Step = Callable[[Hashable, str], Hashable | None]
"""The state after one more character; None if no text goes on so."""
_Places = frozenset[tuple[Hashable, int]]
_BEGINNING, _MIDDLE, _END = range(3)
_ANYTHING = Node("repeat", (Node("character", text="."),))
_MAX_WORK = 5000  # nodes visited


def final_states(source: str, start: Hashable, step: Step) -> set[Hashable]:
    """Where the automaton can be after a text in which the expression is found. It may name too many, never too few.

    Raises TooHard.
    """
    work = 0

    def after(node: Node, places: _Places) -> _Places:
        nonlocal work
        if (work := work + 1) > _MAX_WORK:
            raise TooHard("it is too long")
        if node.kind == "character":
            return _advance(step, places, characters(node.text))
        if node.kind == "start":
            return frozenset(place for place in places if place[1] == _BEGINNING)
        if node.kind == "end":
            return frozenset((state, _END) for state, _ in places)
        if node.kind == "choice":
            return frozenset().union(*(after(part, places) for part in node.parts))
        if node.kind == "sequence":
            for part in node.parts:
                places = after(part, places)
            return places
        reached = fresh = after(node.parts[0], places) if node.most != 0 else frozenset()
        while fresh and node.most != 1:  # Any count above one is taken for any number.
            fresh = after(node.parts[0], fresh) - reached
            reached |= fresh
        return reached if node.least else reached | places

    whole = Node("sequence", (_ANYTHING, parse(source), _ANYTHING))
    return {state for state, _ in after(whole, frozenset({(start, _BEGINNING)}))}


@lru_cache(maxsize=8192)
def _advance(step: Step, places: _Places, allowed: str) -> _Places:
    states = {step(state, character) for state, where in places if where != _END for character in allowed}
    return frozenset((state, _MIDDLE) for state in states if state is not None)
