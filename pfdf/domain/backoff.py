"""How long to wait before trying a peer again."""

from random import uniform

FIRST, LONGEST = 0.1, 30.0


def backoff(failures: int, asked: float = 0) -> float:
    """Seconds after that many failures in a row. The jitter keeps peers that failed together from retrying together.

    It is never less than a peer has `asked` for.
    """
    return max(asked * uniform(1, 1.1), min(LONGEST, FIRST * 2.0 ** min(failures - 1, 16)) * uniform(0.5, 1))
