"""The HTTP client for all that pfdf's server sends, with the checks of where it may connect.

Start with `http.py`, whose `HttpClient.send` takes a request through redirects, addresses and HTTP versions.

- `messages.py`: a request, its answer, and which error a failed answer stands for.
- `redirects.py`: the request that follows a redirect, to another URI or through another SCP.
- `targets.py`: parses a URI, resolves its host, and refuses the addresses that we may not call.
- `connections.py`: the open connections, and what we have learnt about each address.
- `tls.py`: checks the operator's TLS files, and sets up connections with them.
"""
