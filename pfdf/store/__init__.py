"""The only code that knows Redis.

Start with `keys.py` and `records.py`, which say what is stored. Then read `change.py`, through which every write of a
record goes, and `store.py`, the object that the rest of pfdf is given.

What each kind of request reads and writes:

- `transactions.py`: AFs' transactions and their applications. `stored_state.py` does the reading.
- `subscriptions.py`: SMFs' subscriptions, and what retrieval pulls remember.
- `suggestions.py`: the PFDs that an NWDAF suggests.

What work in the background needs:

- `log.py`: reading the change log.
- `leases.py`: which worker leads each background task.
- `progress.py`: how far each subscriber has got.
- `outbox.py`: the messages that wait for AFs.
- `tombstones.py` and `history_account.py`: bounds on what is kept of the past.

`backup.py` and `restore.py` serve the commands of those names.

The folders: `connection` reaches the server, `lua` has the scripts that run in it, `mirror` is each worker's copy of
the records, and `embedded` runs a server where the operator names none.
"""
