"""The algorithms below `match` and `check`, mostly on the examples that their modules explain them with."""

from operator import itemgetter

import pytest

from pfdf.matching.automata import START_OF_HOST, DomainAutomaton, final_states
from pfdf.matching.index import PatternIndex
from pfdf.matching.matcher import Matcher
from pfdf.matching.regex_syntax import RegexTooHard, parse_regex
from pfdf.matching.regexes import example, required_texts
from pfdf.matching.spans import SpanUnion, groups_that_may_meet, item_pairs
from pfdf.matching.traffic import Traffic


def test_a_union_merges_spans_that_touch_and_covers_no_gap():
    union = SpanUnion([(7, 9), (3, 5), (1, 3)])
    assert union.spans == [(1, 5), (7, 9)]
    assert [union.covers(span) for span in [(1, 5), (0, 2), (4, 8), (8, 9)]] == [True, False, False, True]


def test_a_sweep_parts_items_that_meet_in_only_one_dimension():
    at_one_address = [((0, 1), (port, port + 1)) for port in range(100)]
    at_two_ports = ((0, 1), (41, 43))
    groups = groups_that_may_meet([*at_one_address, at_two_ports], None, [itemgetter(0), itemgetter(1)])
    ports = [(one[1], other[1]) for ours, theirs in groups for one, other in item_pairs(ours, theirs)]
    assert ports == [((41, 42), (41, 43)), ((41, 43), (42, 43))]


def test_a_regular_expression_gives_an_example_and_its_required_texts():
    assert example(r"^cdn\d+\.example\.com$") == "cdn0.example.com"
    assert required_texts(r"^CDNs?\d+(\.eu)?\.example\.com$") == ["cdn", ".example.com"]


@pytest.mark.parametrize("source", [r"\x61", "a(?i)b", "a{02}", "(" * 41 + ")" * 41])
def test_the_parser_does_not_guess(source):
    with pytest.raises(RegexTooHard):
        parse_regex(source)


@pytest.mark.parametrize(("source", "states"), [(r"^a+\.?$", {"label", "dot"}), (r"^a+\.$", {"dot"}), ("a$b", set())])
def test_an_automaton_ends_in_the_states_of_all_matching_texts(source, states):
    def step(state, character):
        return "dot" if character == "." else "label"

    assert final_states(source, "dot", step) == states


@pytest.mark.parametrize(
    ("host", "tail"), [("x", ""), ("x.a", ".a"), ("x.a.a.com", ".a.com"), ("nota.com", ""), ("x.a.com.e", "")]
)
def test_the_domain_automaton_remembers_only_what_could_become_the_domain(host, tail):
    automaton = DomainAutomaton(frozenset({"a.com"}))
    state = START_OF_HOST
    for character in host:
        state = automaton.host_step(state, character)
    assert state.tail == tail


def test_patterns_with_common_text_are_filed_apart():
    index = PatternIndex()
    for name in ("amsterdam", "barcelona", "copenhagen"):
        index.add(name, rf"^cdn-node\d-{name}$")
    index.add("without text", r"^\d+$")
    candidates = [owner for owner, _ in index.candidates("cdn-node1-copenhagen")]
    assert candidates == ["without text", "amsterdam", "copenhagen"]  # The first one took the common piece.


def test_a_matcher_keeps_the_other_applications_when_it_rebuilds_its_index():
    many_names = [f"n{number}.example" for number in range(10_001)]
    matcher = Matcher({"stays": {"p": {"domainNames": ["n1.example"]}}, "goes": {"p": {"domainNames": many_names}}})
    matcher.set_application("goes", {})
    assert [application_id for application_id, _ in matcher.matches(Traffic("n1.example"))] == ["stays"]
