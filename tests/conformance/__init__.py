"""Tests of what the 3GPP specifications ask for. Every message is checked against the official OpenAPI files."""
