"""What an SMF gets that has an earlier revision of an application."""

from pfdf.domain.application import Application

KEPT = {"pfdId": "kept", "urls": ["a"]}
ADDED = {"pfdId": "added", "urls": ["b"]}
APPLICATION = Application("app", {"kept": KEPT, "added": ADDED}, {"kept": 10, "gone": 20, "added": 30}, (10, 20, 30))


def test_a_delta_names_a_removed_pfd_by_its_id_alone():
    assert APPLICATION.pulled(10) == ([{"pfdId": "gone"}, ADDED], True)


def test_a_timestamp_that_is_no_known_revision_gets_all_pfds():
    assert APPLICATION.pulled(25) == ([KEPT, ADDED], False)


def test_an_smf_that_is_up_to_date_gets_nothing():
    assert APPLICATION.pulled(30) is None
