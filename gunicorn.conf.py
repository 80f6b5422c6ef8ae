"""Makes a plain `gunicorn` serve pfdf. gunicorn reads this file when it starts in this folder without `-c`.

The settings and hooks are in the package, so that an installed pfdf has them too: `-c python:pfdf.gunicorn_conf`.
"""

from pfdf.gunicorn_conf import *  # noqa: F403
