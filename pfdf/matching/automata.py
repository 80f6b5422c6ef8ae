r"""Answers a question about all texts that a regular expression matches, though there may be infinitely many.

The question is put as a small automaton, which reads a text one character at a time. In place of one text, it is fed
the expression's tree, and we follow the set of all states that it could be in:

- A character moves each state on by every character that it allows.
- A sequence passes the set through its parts in turn, and a choice unites the sets of its alternatives.
- A repeat passes the set through its part again and again, until no new state turns up.

Take an automaton for host names with two states: `label` after a letter, and `dot` at first and after a dot.

    ^a+\.?$    {dot}, after `a+` {label}, after `\.?` {label, dot}
    ^a+\.$     {dot}, after `a+` {label}, after `\.`  {dot}

A host name ends in `label`, so the second expression can never match one.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Generic, Literal, NamedTuple, TypeVar

from pfdf.matching.regex_engine import check_budget
from pfdf.matching.regex_syntax import RegexNode, RegexTooHard, characters_matching, parse_regex

State = TypeVar("State", bound=Hashable)
Step = Callable[[State, str], State | None]
"""An automaton: it returns the state after one more character, or None if no text of its kind goes on so."""

_Position = Literal["beginning", "middle", "end"]
"""Where in the text we are. `^` can only come at the beginning, and no character can come after `$`."""
_Places = frozenset[tuple[State, _Position]]
"""All states that the automaton could be in, each with its position."""

_ANY_TEXT = RegexNode("repeat", (RegexNode("character", token="."),))
_MAX_NODE_VISITS = 5000  # Repeats within repeats multiply the work, and an AF chooses the expression.


def final_states(source: str, start: State, step: Step[State]) -> set[State]:
    """Return the states that the automaton can be in after a text in which the expression is found.

    It may return too many, but never too few. Raises RegexTooHard.
    """
    check_budget()
    found_anywhere = RegexNode("sequence", (_ANY_TEXT, parse_regex(source), _ANY_TEXT))
    first_places: _Places[State] = frozenset({(start, "beginning")})
    last_places = _TreeWalk(step).after(found_anywhere, first_places)
    return {state for state, _ in last_places}


class _TreeWalk(Generic[State]):
    """Feeds one expression's tree to an automaton, and gives up if that takes too long."""

    def __init__(self, step: Step[State]) -> None:
        self._step = step
        self._node_visits = 0

    def after(self, node: RegexNode, places: _Places[State]) -> _Places[State]:
        """Return the places that can be reached from these by a text that the node matches."""
        self._node_visits += 1
        if self._node_visits > _MAX_NODE_VISITS:
            raise RegexTooHard("it is too long")
        if node.kind == "character":
            return _after_character(self._step, places, characters_matching(node.token))
        if node.kind == "start":
            return frozenset((state, position) for state, position in places if position == "beginning")
        if node.kind == "end":
            return frozenset((state, "end") for state, _ in places)
        if node.kind == "choice":
            return frozenset().union(*(self.after(part, places) for part in node.parts))
        if node.kind == "repeat":
            return self._after_repeat(node, places)
        for part in node.parts:
            places = self.after(part, places)
        return places

    def _after_repeat(self, node: RegexNode, places: _Places[State]) -> _Places[State]:
        """Any count above one is taken for any number of times, which can only add places."""
        if node.max_count == 0:
            return places
        (part,) = node.parts
        reached = self.after(part, places)
        if node.max_count != 1:
            newly_reached = reached
            while newly_reached:
                newly_reached = self.after(part, newly_reached) - reached
                reached |= newly_reached
        if node.min_count == 0:
            reached |= places
        return reached


@lru_cache(maxsize=8192)
def _after_character(step: Step[State], places: _Places[State], allowed_characters: str) -> _Places[State]:
    """Return the places after any one of these characters. This is the costly step, and expressions share most."""
    check_budget()
    states_before = [state for state, position in places if position != "end"]
    states_after = {step(state, character) for state in states_before for character in allowed_characters}
    return frozenset((state, "middle") for state in states_after if state is not None)


class DomainState(NamedTuple):
    """What the automaton remembers of the text so far."""

    phase: Literal["scheme", "colon", "first slash", "host", "port", "inside", "outside"]
    """The part of a URL that was read last. Once the path begins, the verdict `inside` or `outside` is final."""
    tail: str
    """The longest end of the host so far with which one of the domains' endings begins."""


START_OF_HOST = DomainState("host", ".")
START_OF_URL = DomainState("scheme", ".")
_INSIDE = DomainState("inside", "")
_OUTSIDE = DomainState("outside", "")


class DomainAutomaton:
    r"""Reads a host name from START_OF_HOST with `host_step`, or a URL from START_OF_URL with `url_step`.

    A host is in `a.com` if, with a dot put before it, it ends with `.a.com`. To tell that, the automaton need not
    remember the whole host. It keeps only the longest tail of it that could still grow into such an ending, so its
    states are few:

        read so far   (nothing)   x    x.   x.a    x.a.com   x.a.com.e
        tail          .           ""   .    .a     .a.com    ""

    It serves to prove that an AF's regular expression matches only the AF's own domains: `final_states` runs the
    expression over it, and learns all states in which the matching texts end. So "outside" is the safe answer in case
    of doubt.

    A URL is read as a UPF sees it: `scheme://host[:port]/path`, always with a path, and with no user and no fragment.
    So it does no harm that `[^/]+\.a\.com/` also matches `evil.org#.a.com/`, which is no such URL. The automaton does
    not check that a scheme or a host is well formed; `validity.py` does.
    """

    def __init__(self, domains: frozenset[str]) -> None:
        endings = [f".{domain}" for domain in domains]
        endings_with_final_dot = [f"{ending}." for ending in endings]
        self._endings = (*endings, *endings_with_final_dot)
        self._tails = {ending[:length] for ending in self._endings for length in range(1, len(ending) + 1)}

    def is_inside(self, state: DomainState) -> bool:
        """Whether a text that ends in this state has its host in one of the domains."""
        if state.phase in ("host", "port"):
            return state.tail.endswith(self._endings)
        return state.phase == "inside"

    def host_step(self, state: DomainState, character: str) -> DomainState | None:
        """Return the state after one more character of a host name, or None if no host name goes on so."""
        if character == "\\":  # POSIX reads `[\.]` as a dot or a backslash, and only the dot can match.
            return None
        tail = state.tail + character.lower()
        while tail and tail not in self._tails:
            tail = tail[1:]
        return DomainState("host", tail)

    def url_step(self, state: DomainState, character: str) -> DomainState | None:
        """Return the state after one more character of a URL, or None if no URL goes on so."""
        if state.phase in ("inside", "outside"):
            return state
        if state.phase in ("host", "port"):
            return self._authority_step(state, character)
        return _scheme_step(state, character)

    def _authority_step(self, state: DomainState, character: str) -> DomainState | None:
        """Read the host and the port, up to the slash that begins the path."""
        if character == "/":
            return _INSIDE if self.is_inside(state) else _OUTSIDE
        if character in "?&":  # No host has them, and a query comes only after the path.
            return None
        if state.phase == "host":
            return DomainState("port", state.tail) if character == ":" else self.host_step(state, character)
        if character not in "@.":  # POSIX reads `:\d+` as `:d+`, which leads to no other host either.
            return state
        # What followed the colon is no port, as in `a.com:x@evil.org`. So the text before the colon proves nothing.
        return self.host_step(DomainState("host", ""), character)


def _scheme_step(state: DomainState, character: str) -> DomainState:
    """Read up to the `://` before the host. A text that has a slash anywhere else first counts as outside."""
    if state.phase == "first slash":
        return START_OF_HOST if character == "/" else _OUTSIDE
    if character == "/":
        return DomainState("first slash", state.tail) if state.phase == "colon" else _OUTSIDE
    if character == ":":
        return DomainState("colon", state.tail)
    return START_OF_URL
