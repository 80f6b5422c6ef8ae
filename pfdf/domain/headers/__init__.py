"""Reads and writes the HTTP headers of TS 29.500 clause 5.2. Nothing here does I/O or reads a clock.

- `request.py`: all that pfdf reads from a request to its APIs.
- `notification.py`: the headers of a notification, and of its answer.
- `timing.py`: 3gpp-Sbi-Sender-Timestamp, 3gpp-Sbi-Max-Rsp-Time, and dates.
- `binding.py`: 3gpp-Sbi-Binding and 3gpp-Sbi-Routing-Binding.
- `oci.py`: 3gpp-Sbi-Oci.
"""
