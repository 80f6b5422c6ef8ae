"""One thin module for each resource: take the model, call the domain, return the answer."""

from pfdf.handlers import applications, fetch, subscriptions, transactions
from pfdf.handlers.call import HANDLERS

__all__ = ["HANDLERS", "applications", "fetch", "subscriptions", "transactions"]
