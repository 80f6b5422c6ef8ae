"""How the small SMF names PFDs and applies partial updates."""

from pfdf.client.smf import _with_delta, pfds_by_id


def test_a_pfd_without_an_id_is_named_after_its_position():
    application = {"applicationId": "video", "pfds": [{"pfdId": "web", "urls": ["a"]}, {"urls": ["b"]}]}

    assert list(pfds_by_id(application)) == ["web", "#2"]


def test_a_delta_replaces_whole_pfds_and_removes_those_that_have_only_an_id():
    pfds = {pfd_id: {"pfdId": pfd_id, "urls": ["old"]} for pfd_id in ("kept", "replaced", "removed")}
    delta = {"replaced": {"pfdId": "replaced", "domainNames": ["new"]}, "removed": {"pfdId": "removed"}}

    assert _with_delta(pfds, delta) == {
        "kept": {"pfdId": "kept", "urls": ["old"]},
        "replaced": {"pfdId": "replaced", "domainNames": ["new"]},
    }
