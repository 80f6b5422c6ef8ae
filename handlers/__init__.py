"""The handlers of the APIs' operations, in one thin module for each resource.

A handler gets a request that is already authorised and valid by its schema. It applies the rules in `pfdf.domain`,
and returns the answer or raises one of `pfdf.errors`. Start with `call`, which says how to write one.

- For AFs (TS 29.122): `transactions` and `applications`. `representations` makes the bodies of their answers.
- For SMFs (TS 29.551): `fetch` and `subscriptions`.
- For the NWDAF: `analytics`. For operators: `administration`.

Importing a module registers its handlers, so a new module must be added to the import below.
"""

from pfdf.handlers import administration, analytics, applications, fetch, subscriptions, transactions
from pfdf.handlers.call import HANDLERS

__all__ = ["HANDLERS", "administration", "analytics", "applications", "fetch", "subscriptions", "transactions"]
