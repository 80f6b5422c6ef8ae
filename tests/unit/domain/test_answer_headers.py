"""The headers of a notification and of its answer, as pure functions."""

import math

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pfdf.domain.headers.notification import notification_headers, read_answer_headers
from pfdf.domain.headers.timing import parse_http_date
from pfdf.domain.subscription import Subscription
from pfdf.outbound.messages import seconds_to_wait

INSTANCE = "54804518-4191-46b3-955c-ac631f953ed8"
URI = "http://smf.example/pfd/notify"
DATE = "Tue, 04 Feb 2020 08:49:37 GMT"
START = f'Timestamp: "{DATE}"; Period-of-Validity: 75s; Overload-Reduction-Metric: 50%'
OCI = f"{START}; NF-Instance: {INSTANCE}"
BINDING = f'bl=nf-instance; nfinst={INSTANCE}; servname=pfd; callback-uri-prefix="/pfd"'


def overloads(header, binding=None):
    return read_answer_headers({"3gpp-Sbi-Oci": header}, URI, binding, 300).overloads


def test_each_well_formed_oci_of_a_list_is_read_and_its_time_is_capped():
    huge = OCI.replace("75s", "9" * 5000 + "s").replace("50%", "100%")
    found = overloads(f"{OCI}, nonsense, {huge}")
    assert [oci[:3] for oci in found] == [(1580806177, 75, 50), (1580806177, 300, 100)]


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("50%", "101%"), ("50%", "-1%"), ("50%", "50"), ("75s", "-5s"), ("75s", "infs"), ("Feb", "Fab"), ("NF-", "X-")],
)
def test_a_malformed_oci_is_ignored(right, wrong):
    assert overloads(OCI.replace(right, wrong)) == ()


@pytest.mark.parametrize(
    ("scope", "applies"),
    [
        (f"NF-Instance: {INSTANCE.upper()}; Service-Name: pfd", True),
        (f"NF-Instance: {INSTANCE}; Service-Name: nsmf-pdusession", False),
        (f"NF-Instance: {INSTANCE}; S-NSSAI: %7B%7D; DNN: internet", False),
        ("NF-Instance: 00000000-4191-46b3-955c-ac631f953ed8", False),
        ("NF-Set: set1.smfset.5gc.mnc012.mcc345", True),
        ("SCP-FQDN: scp1.example.com", True),
        ('Callback-Uri: "http://SMF.example:80"', True),
        ('Callback-Uri: "http://other.example" & "http://smf.example/pfd/"', True),
        (f'Callback-Uri: "{URI}"', True),
        ('Callback-Uri: "http://smf.example/pf"', False),
        ('Callback-Uri: "https://smf.example"', False),
        ('Callback-Uri: "http://[:99999999"', False),
    ],
)
def test_an_oci_applies_unless_its_scope_is_about_something_else(scope, applies):
    assert bool(overloads(f"{START}; {scope}", BINDING)) == applies


@pytest.mark.parametrize(
    ("members", "destination"),
    [
        ({}, ""),
        ({"consumer": "SMF-é\n"}, ""),
        ({"consumer": f"SMF-{INSTANCE}"}, f"; dstinst={INSTANCE}"),
        ({"routing_binding": BINDING}, f"; dstinst={INSTANCE}"),
    ],
)
def test_peer_info_names_the_smf_only_by_an_instance_id(members, destination):
    headers = notification_headers(Subscription("id", URI, **members), "callback", "NEF-us", "us")
    assert headers["3gpp-Sbi-NF-Peer-Info"] == f"srcinst=us{destination}"


@st.composite
def damaged(draw, *values):
    """A right value in which one stretch is replaced."""
    value = draw(st.sampled_from(values))
    start = draw(st.integers(0, len(value)))
    end = start + draw(st.integers(0, 8))
    awkward = st.sampled_from(["9" * 30, "9" * 5000, '"', ",", ";", "\xff", "²", "٣", "\r\n", "\0", "[", "+", "-"])
    return value[:start] + draw(awkward | st.binary(max_size=8).map(lambda raw: raw.decode("latin-1"))) + value[end:]


@settings(max_examples=300)
@given(damaged(OCI, f'{START}; Callback-Uri: "http://smf.example:80/pfd"'))
def test_no_oci_raises_or_gives_a_value_out_of_range(header):
    for oci in overloads(header, BINDING):
        assert math.isfinite(oci.timestamp)
        assert 0 <= oci.metric <= 100
        assert 0 <= oci.validity_seconds <= 300


@settings(max_examples=200)
@given(damaged(BINDING))
def test_a_binding_that_is_taken_is_fit_to_send(header):
    binding = read_answer_headers({"3gpp-Sbi-Binding": header}, URI, None, 300).routing_binding
    headers = notification_headers(Subscription("id", URI, routing_binding=binding), "callback", "NEF-us", "us")
    assert all(value.isascii() and value.isprintable() for value in headers.values())


@settings(max_examples=300)
@given(damaged(DATE, "Sun Nov  6 08:49:37 1994", "Sunday, 06-Nov-94 08:49:37 +0100", "120"))
@example("Fri, 31 Dec 9999 23:59:59 -2359")
@example("Tue, 04 Feb 2020 08:49:37 +" + "9" * 30)
def test_no_date_raises_or_gives_an_endless_wait(text):
    assert math.isfinite(parse_http_date(text) or 0)
    assert 0 <= seconds_to_wait(text) < math.inf
