"""One thin module for each resource: take the model, call the domain, return the answer."""

from pfdf.handlers import administration, analytics, applications, fetch, subscriptions, transactions
from pfdf.handlers.call import HANDLERS

__all__ = ["HANDLERS", "administration", "analytics", "applications", "fetch", "subscriptions", "transactions"]
