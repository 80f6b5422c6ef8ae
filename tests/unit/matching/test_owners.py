"""Who owns the names below a domain, by the Public Suffix List."""

import pytest

from pfdf.matching.names import has_one_owner, is_registry


@pytest.mark.parametrize("suffix", ["co.uk", "xn--55qx5d.cn", "XN--55QX5D.CN", "公司.cn"])
def test_a_registry_is_known_in_each_spelling(suffix):
    assert (is_registry(suffix), has_one_owner(suffix)) == (True, False)
    assert (is_registry(f"a.{suffix}"), has_one_owner(f"a.{suffix}")) == (False, True)
