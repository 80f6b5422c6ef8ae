"""A Packet Flow Description Function for 5G cores."""

import sys
import warnings

from pfdf.moved import OldNameFinder

sys.meta_path.insert(0, OldNameFinder())

# Connexion imports a test client that we never use, and Starlette would warn about it on every start.
warnings.filterwarnings("ignore", message=".*starlette.testclient")
