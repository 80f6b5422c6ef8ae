"""How long to wait before trying a peer again."""

from random import uniform

FIRST, LONGEST = 0.1, 30.0


def backoff(failures: int) -> float:
    """Seconds after that many failures in a row. The jitter keeps peers that failed together from retrying together."""
    return min(LONGEST, FIRST * 2.0 ** min(failures - 1, 16)) * uniform(0.5, 1)
