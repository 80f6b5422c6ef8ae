r"""An automaton that reads a host name or a URL, and tells whether the host is in one of some domains.

A host is in `a.com` if, with a dot put before it, it ends with `.a.com`. To tell that, the automaton need not remember
the whole host. It keeps only the longest tail of it that could still grow into such an ending, so its states are few:

    read so far   (nothing)   x    x.   x.a    x.a.com   x.a.com.e
    tail          .           ""   .    .a     .a.com    ""

It serves to prove that an AF's regular expression matches only the AF's own domains: `automata.py` runs the expression
over it, and learns all states in which the matching texts end. So "outside" is the safe answer in case of doubt.

A URL is read as a UPF sees it: `scheme://host[:port]/path`, always with a path, and with no user and no fragment.
So it does no harm that `[^/]+\.a\.com/` also matches `evil.org#.a.com/`, which is no such URL. The automaton does not
check that a scheme or a host is well formed; `validity.py` does.
"""

from typing import Literal, NamedTuple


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
    """Reads a host name from START_OF_HOST with `host_step`, or a URL from START_OF_URL with `url_step`."""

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
