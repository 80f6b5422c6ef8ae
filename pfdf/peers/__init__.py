"""Our requests to others: the HTTP client, and the network functions that we call."""
