"""The OpenAPI documents of our APIs: loading a release, checking requests against it, and rebuilding `generated/`.

Start with `bundle.py`, which turns a folder of YAML files into one document for each API. All else works on those
bundled documents.

- `release.py`: the release that a server runs on, and the optional features that it has.
- `schemas.py`: checks a JSON value against a schema, after `tidying.py` has dropped what we ignore.
- `regenerate.py`: the program behind `make regenerate`. `compare.py` tells it what has changed, and `models.py` which
  types to write.
"""
