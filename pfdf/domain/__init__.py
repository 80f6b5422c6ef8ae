"""The rules of the standard, as pure functions and values. Nothing here does I/O."""
