"""OpenAPI documents: loading a release, comparing releases, rebuilding `generated/`."""
