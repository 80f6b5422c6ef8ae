"""Reads catalogues from the files that people write, exports them, and plans what `pfdf apply` must change.

A catalogue is a set of applications with their PFDs. docs/formats.md describes every format.

Start with `reading.py`, which picks a reader for each file. All readers hand what they find to one builder
(`builder.py`), which collects the applications, and every fault with its file and line (`place.py`).

    YAML and JSON       `documents.py`, on the trees of `trees.py`
    Entries `from` ...  `sources.py`, which gets a provider's file through `download.py`
    CSV and Excel       `tables.py`, and `workbooks.py` for the rows of a sheet
    Lists               `lists.py` joins them, `list_formats/` reads one, `headings.py` finds lines that are no rules

The readers share `text.py` (encodings), `members.py` (the names of keys and columns), `addresses.py`, and `scope.py`
(ports and protocols). `plan.py` compares a catalogue with what a PFDF holds, and `export.py` writes one to a file.
`similar_ids.py` recognises ids that look alike.
"""
