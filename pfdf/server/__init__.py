"""Runs pfdf under gunicorn, as one master process and its workers. `pfdf.gunicorn_conf` hooks these parts in.

- `node`: what the master prepares before it forks the workers. Start reading here.
- `startup_checks`: the settings that keep a node from starting, or earn a warning.
- `worker`: the life of one worker process.

What Granian and gunicorn lack is made up for in `pfdf.asgi.adapter`.
"""
