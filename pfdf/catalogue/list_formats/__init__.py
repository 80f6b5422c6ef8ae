"""The formats of lists, with a small reader for each. A list is a file that holds one application.

Start with `choice.py`, which names the formats and decides on one for each file.

    `plain.py`          v2fly's domain-list-community, with addresses added
    `hosts.py`          hosts files
    `geofeed.py`        geofeeds (RFC 8805)
    `dnsmasq.py`        dnsmasq's options
    `proxy_rules.py`    the rules of Clash and Surge, such as `DOMAIN-SUFFIX,example.com`
    `domain_sets.py`    Surge's domain sets and Clash's rule providers
    `adblock.py`        Adblock lists, and gfwlist
    `sing_box.py`       sing-box's rule sets in JSON
    `mixed.py`          lists in which people have pasted lines of several formats
    `unreadable.py`     failed downloads and formats that are only recognised, so that the message can say what to do

The readers share `list_file.py` (a list's lines, and the reports about them) and `entries.py` (names and networks).

A line becomes a filter only if all of it is understood, and never a wider one than it states. A reader raises
NotExpressible for a line that is sound but that no PFD can express, and ValueError for one that is not understood.
The latter is a fault in a plain or mixed list. In any other it gets a note, unless most of the file is like that.
"""
