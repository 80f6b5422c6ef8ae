"""Prints an access token for a lab that has no NRF or CAPIF core function to issue one.

Usage: python examples/lab_token.py FOLDER af|smf NAME

The first run makes a key pair in FOLDER: signer.key signs the tokens, and signer.pem is the public key for pfdf.
"""

import argparse
import time
from pathlib import Path

from joserfc import jwt
from joserfc.jwk import ECKey

LIFETIME_SECONDS = 8 * 3600
CLAIMS_BY_ROLE = {
    "af": {"aud": "lab", "scope": "3gpp-pfd-management"},  # The audience must be pfdf's PFDF_AEF_ID.
    "smf": {"aud": "NEF", "scope": "nnef-pfdmanagement"},
}

parser = argparse.ArgumentParser(description="Print an access token for a lab.")
parser.add_argument("folder", type=Path, help="where the key pair is kept")
parser.add_argument("role", choices=CLAIMS_BY_ROLE)
parser.add_argument("name", help="the AF's id, or the SMF's instance id")
arguments = parser.parse_args()

private_file = arguments.folder / "signer.key"
if not private_file.exists():
    new_key = ECKey.generate_key("P-256")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    private_file.touch(mode=0o600)
    private_file.write_bytes(new_key.as_pem(private=True))
    (arguments.folder / "signer.pem").write_bytes(new_key.as_pem(private=False))

claims = {"sub": arguments.name, "exp": int(time.time()) + LIFETIME_SECONDS, **CLAIMS_BY_ROLE[arguments.role]}
print(jwt.encode({"alg": "ES256"}, claims, ECKey.import_key(private_file.read_bytes())))
