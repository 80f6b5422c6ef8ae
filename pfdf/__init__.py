"""A Packet Flow Description Function for 5G cores.

To follow a request, start with `web/app.py`, which hands it to a function in `handlers/`. Those apply the pure rules of
`domain/` to the `store/`, and `delivery/` takes each change from there to the SMFs and the UDR. The `pfdf` command
starts in `cli/`. docs/architecture.md describes every package.
"""

import sys
import warnings

from pfdf.moved import OldNameFinder

__version__ = "1.0.0"  # The only place that states it: pyproject.toml reads it from here.

sys.meta_path.insert(0, OldNameFinder())  # It keeps the module and class names of earlier releases working.

# Connexion imports a test client that we never use, and Starlette would warn about it on every start.
warnings.filterwarnings("ignore", message=".*starlette.testclient")
