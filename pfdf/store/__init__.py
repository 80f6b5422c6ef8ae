"""The only code that knows Redis. Records and writes are here; the folders have the rest."""
