"""The rules of the standard, as pure functions and values. Nothing here does I/O or reads a clock.

Start with `revisions`, which orders all writes, and `application`, the value that everything else is about.

- What AFs write: `transaction`, `provisioning`, `policy` and `merge_patch`. `pfds` and `flows` check the content.
- What SMFs read: `fetching`, `subscription` and `notifications`.
- Conditional requests: `entity_tags` makes the ETags that AFs and SMFs get.
- Delivery: the package `delivery` decides what to send, with `progress` and `backoff`. `reports` tells AFs of failures.
- Who may do what: `access` for tokens, `allowance` for rates, `callbacks` for the addresses that pfdf calls.
- The rest: `features` negotiates, `suggestions` takes PFDs from an NWDAF, `timeline` tells a revision's age, and
  `differences` compares versions for operators.
"""
