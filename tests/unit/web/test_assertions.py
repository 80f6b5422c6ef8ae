"""The verification of client credentials assertions."""

import base64
import time
from datetime import timedelta

import pytest
from cryptography import x509

from pfdf.domain.access import AssertionRefused
from pfdf.web import assertions
from pfdf.web.assertions import AssertionVerifier
from tests.support.assertions import OTHER_ID, SMF_ID, Holder, authority, network_function

ROOT = authority()
SMF = network_function(ROOT)
PAST = timedelta(hours=-1)


def purposes(*oids):
    return x509.ExtendedKeyUsage([x509.ObjectIdentifier(oid) for oid in oids])


def verify(assertion):
    return AssertionVerifier([ROOT.certificate]).subject_of(assertion.encode(), time.time())


SOUND = {
    "plain": lambda: SMF.assertion(),
    "RSA": lambda: network_function(ROOT, algorithm="RS256").assertion(),
    "through an intermediate CA": lambda: network_function(authority("middle", ROOT)).assertion(),
    "certificate for TLS clients": lambda: network_function(ROOT, purposes("1.3.6.1.5.5.7.3.2")).assertion(),
    "certificate for JWTs": lambda: network_function(ROOT, purposes("1.3.6.1.5.5.7.3.37")).assertion(),
    "critical names": lambda: network_function(ROOT, critical=[x509.SubjectAlternativeName]).assertion(),
    "id in upper case": lambda: SMF.assertion(sub=SMF_ID.upper()),
    "clock a little ahead": lambda: SMF.assertion(iat=int(time.time()) + 5),
}
ONLY_ENCIPHERS = x509.KeyUsage(False, False, True, False, False, False, False, False, False)
UNSOUND = {
    "another CA of the same name": (lambda: network_function(authority()).assertion(), "trusted CA"),
    "issued by an NF": (lambda: network_function(network_function(ROOT, instance_id=OTHER_ID)).assertion(), "CA"),
    "expired certificate": (lambda: network_function(ROOT, valid_for=PAST).assertion(), "trusted CA"),
    "expired CA": (lambda: network_function(authority("middle", ROOT, valid_for=PAST)).assertion(), "trusted CA"),
    "certificate for servers": (lambda: network_function(ROOT, purposes("1.3.6.1.5.5.7.3.1")).assertion(), "not for"),
    "key not for signatures": (lambda: network_function(ROOT, ONLY_ENCIPHERS).assertion(), "not for"),
    "another's certificate": (lambda: network_function(ROOT).assertion({"x5c": SMF.x5c}), "signature"),
    "no signature": (lambda: SMF.assertion().rpartition(".")[0] + ".", "signature"),
    "no id in the certificate": (lambda: network_function(ROOT, instance_id=None).assertion(), "sub"),
    "no names in the certificate": (lambda: Holder("smf", ROOT, []).assertion(), "trusted CA"),
    "another's id": (lambda: SMF.assertion(sub=OTHER_ID), "sub"),
    "x5u alone": (lambda: SMF.assertion({"x5c": None, "x5u": "https://127.0.0.1/chain"}), "x5c"),
    "expired": (lambda: SMF.assertion(exp=int(time.time()) - 1), "exp"),
    "issued in the future": (lambda: SMF.assertion(iat=int(time.time()) + 300), "iat"),
    "not valid yet": (lambda: SMF.assertion(nbf=int(time.time()) + 300), "nbf"),
    "for the NRF alone": (lambda: SMF.assertion(aud=["NRF"]), "aud"),
    "too long": (lambda: SMF.assertion(padding="x" * 20_000), "bytes"),
}


@pytest.mark.parametrize("case", SOUND)
def test_a_sound_assertion_names_its_nf_instance(case):
    assert verify(SOUND[case]()) == SMF_ID


@pytest.mark.parametrize("case", UNSOUND)
def test_an_unsound_assertion_is_refused_with_its_reason(case):
    make, reason = UNSOUND[case]
    with pytest.raises(AssertionRefused, match=reason):
        verify(make())


@pytest.mark.parametrize("value", [None, "x", True, [], [1], ["AAAA"], ["é"], {"a": 1}], ids=str)
def test_a_missing_member_or_one_of_the_wrong_type_is_refused(value):
    malformed = [SMF.assertion(**{name: value}) for name in ("sub", "iat", "exp", "aud")]
    for assertion in (*malformed, SMF.assertion({"x5c": value})):
        with pytest.raises(AssertionRefused):
            verify(assertion)


@pytest.mark.parametrize("header", [b"", b"1", b"[]", b"\xff", b"[" * 5000], ids=lambda header: repr(header[:5]))
def test_what_is_no_jwt_is_refused(header):
    encoded = base64.urlsafe_b64encode(header).decode().rstrip("=")
    for assertion in (encoded, f"{encoded}.e30.AAAA"):
        with pytest.raises(AssertionRefused):
            verify(assertion)


def test_an_assertion_is_verified_once_and_lasts_no_longer_than_its_certificate(monkeypatch):
    verifier = AssertionVerifier([ROOT.certificate])
    assertion = network_function(ROOT, valid_for=timedelta(seconds=100)).assertion().encode()
    now = time.time()
    verifier.subject_of(assertion, now)
    with monkeypatch.context() as patch:
        patch.delattr(assertions, "_verify")
        assert verifier.subject_of(assertion, now + 50) == SMF_ID
    with pytest.raises(AssertionRefused, match="trusted CA"):
        verifier.subject_of(assertion, now + 200)
