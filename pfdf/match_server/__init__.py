"""A process of its own, one for each node, that indexes and checks the catalogue. So Fetch never waits for either.

The first worker that needs it starts it. It ends with the node, or after an hour without a question.
"""
