"""Reads and writes the HTTP headers of TS 29.500 clause 5.2. Nothing here does I/O or reads a clock.

Start with `request.py`, which has all that pfdf reads from a request to its APIs, or with `notification.py`, which has
the headers of a notification and of its answer. The other modules each hold the syntax of one kind of header:

    conditions.py   If-Match and If-None-Match
    timing.py       3gpp-Sbi-Sender-Timestamp and 3gpp-Sbi-Max-Rsp-Time
    binding.py      3gpp-Sbi-Binding and 3gpp-Sbi-Routing-Binding
    oci.py          3gpp-Sbi-Oci
    dates.py        the dates in Retry-After and 3gpp-Sbi-Oci
"""
