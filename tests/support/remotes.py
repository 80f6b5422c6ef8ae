"""The `Remote` that a command would make from its options."""

from pfdf.client.remote import Remote


def remote_at(url, token=None, cert=None, key=None):
    return Remote(url, token=token, ca=None, cert=cert, key=key)
