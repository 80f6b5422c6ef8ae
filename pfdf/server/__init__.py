"""Running under gunicorn: what its master prepares, and the worker class."""
