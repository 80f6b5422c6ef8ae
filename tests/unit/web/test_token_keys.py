"""Reading the keys that sign tokens."""

import json

import pytest

from pfdf.web.token_keys import parse_keys
from tests.support.certificates import Authority
from tests.support.tokens import Issuer

NRF, CCF, STRANGER = Issuer("RS512"), Issuer("ES256"), Issuer()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_keys_are_read_from_certificates_and_from_files_as_windows_saves_them(tmp_path, encoding):
    for text in (Authority(tmp_path / "ca").cert.read_text(), json.dumps(NRF.jwk, indent=1)):
        assert len(parse_keys(text.replace("\n", "\r\n").encode(encoding))) == 1
