"""One thin module for each resource: take the model, call the domain, return the answer."""

from pfdf.handlers import analytics, applications, fetch, subscriptions, transactions
from pfdf.handlers.call import HANDLERS

__all__ = ["HANDLERS", "analytics", "applications", "fetch", "subscriptions", "transactions"]
