"""The match server: a process, one for each node, that answers `pfdf match` and `pfdf check` for the live catalogue.

The catalogue is all applications with their PFDs, and a node is one gunicorn master with its workers.

Indexing and checking take seconds. In a worker they would hold the interpreter, and Fetch would wait for them. The
first worker that needs the match server starts it. It ends with the node, or after an hour without a question.

Start reading at `wire.py`, which says what workers ask and how they are answered.

- `client` is the workers' side, and `server` is the process.
- `catalogue` is the process's copy of the applications, and `background_check` checks that in a child.
"""
