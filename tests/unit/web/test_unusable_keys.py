"""Keys that must not verify tokens."""

import json
from types import SimpleNamespace

import pytest

from pfdf.errors import SetupError
from pfdf.web.token_keys import TokenKeys, parse_keys
from tests.support.tokens import Issuer


@pytest.mark.parametrize("members", [{"use": "enc"}, {"alg": "HS256"}, {"alg": "none"}, {"alg": "RS256"}])
def test_a_key_for_another_use_or_algorithm_is_skipped(members):
    jwk = Issuer("ES256").jwk
    key_set = {"keys": [jwk, {**jwk, **members}]}
    assert len(parse_keys(json.dumps(key_set).encode())) == 1


def test_a_missing_file_of_keys_is_reported_with_its_setting(tmp_path):
    with pytest.raises(SetupError, match="PFDF_AF_TOKEN_KEYS: cannot read the file: No such file"):
        TokenKeys(SimpleNamespace(store=None), "af_token_keys", str(tmp_path / "absent"))
