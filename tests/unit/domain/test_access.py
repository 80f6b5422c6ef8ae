"""The claims that narrow an SMF's token to a network, a set or a part of the content."""

import pytest

from pfdf.domain.access import TokenRefused, check_restrictions

OURS = {"mcc": "001", "mnc": "01"}
FOREIGN = {"mcc": "999", "mnc": "99"}
NID = {"nid": "000007ed9d5"}
NETWORK_CLAIMS = "consumerPlmnId", "consumerSnpnId", "producerPlmnId", "producerSnpnId"


@pytest.mark.parametrize(
    "claims",
    [
        {},
        {"producerPlmnId": OURS},
        {"consumerPlmnId": OURS},
        {"consumerPlmnId": FOREIGN, "producerPlmnId": OURS},
        {"consumerSnpnId": FOREIGN | NID, "producerSnpnId": OURS | NID},
        {"producerSnssaiList": [{"sst": 1}], "producerNsiList": ["1"]},
        {"producerPlmnId": None, "producerNfSetId": "", "applicableResourceContentFilters": []},
    ],
    ids=str,
)
def test_a_token_for_our_network_passes(claims):
    check_restrictions(claims, ["208-93", "001-01"])


@pytest.mark.parametrize(
    "claims",
    [
        *({name: FOREIGN} for name in NETWORK_CLAIMS),
        {"consumerPlmnId": OURS, "producerPlmnId": FOREIGN},
        {"consumerPlmnId": FOREIGN, "producerPlmnId": FOREIGN},
        {"producerPlmnId": OURS, "producerSnpnId": FOREIGN | NID},
        {"producerPlmnId": {"mcc": "001", "mnc": "001"}},
        {"producerNfSetId": "set1.nefset.5gc.mnc099.mcc999"},
        {"producerNfServiceSetId": 0},
        {"applicableResourceContentFilters": ["filter"]},
    ],
    ids=str,
)
def test_a_token_for_another_network_or_a_set_is_meant_for_another_server(claims):
    with pytest.raises(TokenRefused) as refusal:
        check_restrictions(claims, ["001-01"])
    assert refusal.value.error is None
    assert any(name in str(refusal.value) for name in claims)


@pytest.mark.parametrize("name", NETWORK_CLAIMS)
def test_a_network_of_the_wrong_type_makes_a_token_invalid(name):
    for value in ("001-01", 1, False, [OURS], {}, {"mcc": 1, "mnc": 1}, {"mcc": ["001"], "mnc": "01"}):
        with pytest.raises(TokenRefused, match=name) as refusal:
            check_restrictions({"producerPlmnId": OURS, name: value}, ["001-01"])
        assert refusal.value.error == "invalid_token"


def test_without_plmns_of_our_own_any_network_passes():
    check_restrictions(dict.fromkeys(NETWORK_CLAIMS, FOREIGN), [])
