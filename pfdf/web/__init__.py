"""The HTTP side of the PFDF: the request pipeline around Connexion, and what is served beside the APIs.

Start with `AsgiApplication.__call__` in `app.py`, which lists the pipeline's stages in order. The mirror is a worker's
copy in memory of all records, and a node is one gunicorn master with its workers.

The stages
    operations.py      finds the operation that a request is for
    methods.py         answers OPTIONS, and keeps the body out of the answer to a HEAD
    guards.py          checks who is calling, with the keys of `token_keys.py` and with `assertions.py`
    rates.py           limits each client's rate
    drain.py           redirects to another node while this one is drained
    media.py           checks Accept and Content-Type
    fast_lane.py       answers Fetch from the mirror, with the bytes of `rendering.py`
    admission.py       bounds all other requests in number, and by `transfers.py` in memory
    binding.py         has Connexion route them, check them (`validation.py`) and call their handlers (`wsgi_bridge.py`)
    problems.py        turns any error into problem details
    metrics.py         counts every answer

What the stages share
    exchange.py        what is known about a request, and how to answer it
    answer_headers.py  makes the headers of TS 29.500 for answers to SMFs
    queries.py         reads a query string
    bodies.py          parses a JSON body, which `gzip_bodies.py` may have unpacked
    early_answers.py   answers a request whose body is still arriving

Beside the APIs
    pages.py           serves /healthz, /metrics, the API docs, the console, and the /readyz of `probes.py`
    websocket.py       sends notifications to AFs over WebSockets
    background.py      starts and stops what a worker runs besides requests, such as `history_task.py`
"""
