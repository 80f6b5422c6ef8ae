"""What operators ask and do. The admin API, the console and the metrics all call these functions.

Start with `status.py`, which is behind `pfdf status`; `backlogs.py` and `stalls.py` work out parts of it.
`applications.py` lists and shows applications, `history.py` rolls them back, and `subscriptions.py` ends subscriptions.
`insight.py` answers `match` and `check`. `access.py` says who may do all this.
"""
