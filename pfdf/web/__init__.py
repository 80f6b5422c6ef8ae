"""The HTTP side of the PFDF: the request pipeline around Connexion, and what is served beside the APIs.

Start with `AsgiApplication.__call__` in `app.py`, which lists the pipeline's stages in order.

The stages
    binding.py      has Connexion find a request's operation, validate it and call its handler
    fast_lane.py    takes a Fetch past Connexion
    guards.py       checks who is calling, with the keys of `token_keys.py` and with `assertions.py`
    rates.py        limits each client's rate
    drain.py        redirects to another node while this one is drained
    admission.py    bounds the requests in number, and by `transfers.py` in memory
    validation.py   checks media types and parameters, and by `bodies.py` the body
    answers.py      turns any error into problem details
    metrics.py      counts every answer

What the stages share
    operations.py   an operation, with its compiled schemas
    exchange.py     what is known about a request

Beside the APIs
    pages.py        serves /healthz, /metrics, the API docs, the console, and the /readyz of `probes.py`
    websocket.py    sends notifications to AFs over WebSockets
    background.py   starts and stops what a worker runs besides requests
"""
