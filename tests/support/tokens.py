"""An authorization server's key, and the tokens that it signs."""

import time

from joserfc import jwt
from joserfc.jwk import ECKey, RSAKey

AEF = "aef-1"


class Issuer:
    def __init__(self, algorithm="RS256"):
        self.algorithm = algorithm
        curve = {"ES256": "P-256", "ES384": "P-384", "ES512": "P-521"}.get(algorithm)
        self.key = ECKey.generate_key(curve) if curve else RSAKey.generate_key(2048)
        self.pem, self.jwk = self.key.as_pem(private=False), self.key.as_dict(private=False)

    def sign(self, claims, algorithm=None):
        """A claim of None is left out."""
        algorithm, claims = algorithm or self.algorithm, {"iss": "issuer", "exp": int(time.time()) + 3600} | claims
        stated = {name: value for name, value in claims.items() if value is not None}
        return {"Authorization": f"Bearer {jwt.encode({'alg': algorithm}, stated, self.key, [algorithm])}"}

    def smf(self, algorithm=None, **claims):
        return self.sign({"sub": "smf-1", "aud": "NEF", "scope": "nnef-pfdmanagement"} | claims, algorithm)

    def af(self, **claims):
        return self.sign({"sub": "af", "aud": AEF, "scope": "3gpp-pfd-management"} | claims)


def bearer_token(headers):
    """The bare token in the headers that an `Issuer` returns."""
    return headers["Authorization"].removeprefix("Bearer ")
