"""Settings with which a node refuses to start, or warns. Nothing here listens or connects."""

from types import SimpleNamespace

import pytest

from pfdf.domain.features import SmfFeature
from pfdf.errors import SetupError
from pfdf.openapi.release import Release
from pfdf.outbound.tls import outbound_tls
from pfdf.server.startup_checks import check_against_release, check_exposure
from pfdf.settings import Settings

PEER = "http://127.0.0.1:1"


@pytest.fixture(scope="module")
def release():
    return Release.load()


@pytest.mark.parametrize("bind", ["0.0.0.0:8080", "[::]:8080"])
def test_a_wildcard_address_is_not_given_to_peers(bind):
    with pytest.raises(SetupError, match="set PFDF_API_ROOT"):
        check_exposure(Settings(bind=bind, insecure=True, nrf_url=PEER))
    check_exposure(Settings(bind=bind, insecure=True, nrf_url=PEER, api_root="http://pfdf.example"))


def test_client_certificates_without_tokens_get_a_warning(tmp_path, caplog):
    pem = tmp_path / "any.pem"
    pem.touch()
    check_exposure(Settings(bind="0.0.0.0:8080", tls_cert=pem, tls_key=pem, tls_client_ca=pem))
    assert "any holder of a client certificate can act for any other" in caplog.text


@pytest.mark.parametrize(
    ("location", "reason"), [({"dnais": "edge"}, "dnais"), ({"dnai": ["edge"]}, "a member is not one of")]
)
def test_an_smfs_location_must_be_a_user_plane_location_area(release, location, reason):
    with pytest.raises(SetupError, match=f"PFDF_SMF_LOCATIONS: smf1: .*{reason}"):
        check_against_release(Settings(smf_locations={"smf1": location}), release)


def test_a_release_without_redirects_cannot_drain():
    release_15 = SimpleNamespace(smf_features=SmfFeature.PartialUpdate)
    with pytest.raises(SetupError, match="PFDF_DRAIN_TO: this release of the APIs has no redirects"):
        check_against_release(Settings(drain_to=PEER), release_15)


def test_a_file_of_authorities_must_hold_a_certificate(tmp_path):
    authorities = tmp_path / "ca.pem"
    authorities.write_text("not PEM")
    with pytest.raises(SetupError, match=r"PFDF_TLS_CA: .*ca\.pem has no PEM certificate"):
        outbound_tls(Settings(tls_ca=authorities))
