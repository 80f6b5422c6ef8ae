"""Takes changes from the log to SMFs and the UDR, and reports to AFs. No request ever waits for this.

All of it runs in background tasks, each of which has one leader among all workers (`background_tasks.py`).

For changes, start with `subscriber_sync.py`. It asks a subscriber's state machine (`pfdf.domain.delivery`) what to do,
and does it through a channel (`smf.py`, `udr.py`). `dispatcher.py` gives each subscriber its turns, and
`saver.py` stores their progress.

For reports, `deadlines.py` sees which changes came too late, and `af.py` tells the AFs.
"""
