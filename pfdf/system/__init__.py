"""Helpers that deal with the operating system: files, logs, counters in shared memory, and ending a process."""
