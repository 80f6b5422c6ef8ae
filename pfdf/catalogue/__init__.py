"""Catalogues in files: reading what people write, exporting, and planning what to change. See docs/formats.md."""
