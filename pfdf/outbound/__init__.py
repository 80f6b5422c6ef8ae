"""The HTTP client for all that we send, with the checks of where it may connect."""
