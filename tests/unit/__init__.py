"""Tests that need no server. Their folders follow the packages of the source: `make test-unit`."""
