import pytest
from hypothesis import given
from hypothesis import strategies as st

from pfdf.domain.flows import FlowError, Network, parse_flow


@pytest.mark.parametrize(
    "rule",
    [
        "permit out ip from any to assigned",
        "deny in 0 from assigned to 192.0.2.0/24",
        "permit out tcp from 192.0.2.1 80,443,8000-8080 to any 0-65535",
        "permit out 17 from 2001:db8::/32 53 to ::/0",
        "permit out ip from 192.0.2.1 443 to any",
        "permit out ip from 192.0.2.1/24 to any",
        "permit out 255 from !192.0.2.0/24 to ! assigned",
        "permit  out\t6 from any to any established tcpflags syn,!ack tcpoptions mss ipoptions !rr",
        "permit out icmp from any to any icmptypes 0,3-5 frag",
    ],
)
def test_rules_that_can_match_are_accepted(rule):
    assert parse_flow(rule).action == rule.split()[0]


def test_every_part_of_a_rule_is_read():
    flow = parse_flow("deny in udp from !10.0.0.0/8 53,90-99 to assigned")
    assert (flow.action, flow.direction, flow.protocol) == ("deny", "in", 17)
    assert flow.source == (Network(32, 10 << 24, 8), False, True, ((53, 53), (90, 99)))
    assert flow.destination == (None, True, False, ())


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        ("", "ends where"),
        ("permit out ip", "ends where 'from'"),
        ("allow out ip from any to any", "'permit' or 'deny'"),
        ("permit up ip from any to any", "'in' or 'out'"),
        ("permit out 256 from any to any", "protocol '256'"),
        ("permit out -1 from any to any", "protocol"),
        ("permit out 6 from any 90-80 to any", "backwards"),
        ("permit out 6 from any 65536 to any", "port"),
        ("permit out 6 from any 80, to any", "port"),
        ("permit out 6 from any 1-2-3 to any", "port"),
        ("permit out 6 from any " + "9" * 5000 + " to any", "port"),
        ("permit out 6 from any \u0668\u0660 to any", "ASCII"),
        ("permit out ip from ::/129 to any", "prefix length"),
        ("permit out ip from 10.0.0.0/33 to any", "prefix length"),
        ("permit out ip from 10.0.0.0/ to any", "prefix length"),
        ("permit out ip from 10.0.0 to any", "not an IP address"),
        ("permit out ip from 010.0.0.1 to any", "not an IP address"),
        ("permit out ip from fe80::1%eth0 to any", "not an IP address"),
        ("permit out ip from example.com to any", "not an IP address"),
        ("permit out ip from 10.0.0.1 to ::1", "IPv4 and the other IPv6"),
        ("permit out ip from !any to any", "nothing can match"),
        ("permit out icmp from any 80 to any", "no ports"),
        ("permit out udp from any to any established", "cannot match"),
        ("permit out tcp from any 80 to any frag", "frag"),
        ("permit out tcp from any to any tcpflags odd", "takes a list"),
        ("permit out ip from any to any please", "not an option"),
        ("permit out ip from any to any\n", "one line"),
    ],
)
def test_other_rules_are_refused_with_the_reason(rule, reason):
    with pytest.raises(FlowError, match=reason):
        parse_flow(rule)


@given(st.lists(st.sampled_from(["from", "to", "any", "!", "80", "::1", "1.2.3.4/8", "frag", "icmptypes", "\0", "-"])))
def test_whatever_is_accepted_has_both_ends(words):
    try:
        parse_flow(" ".join(["permit out ip", *words]))
    except FlowError:
        return
    assert words[0] == "from"
    assert words.count("to") == 1
