"""Which application would traffic count as? Pure rules, for `match` and `check`; docs/matching.md explains them."""
