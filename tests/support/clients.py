"""One read through each of the Python clients."""

from pfdf.client import AfClient, SmfClient


def read_as_af(url, **options):
    with AfClient(url, "af", **options) as af:
        return af.transactions()


def read_as_smf(url, **options):
    with SmfClient(url, **options) as smf:
        return smf.fetch_many(["a"])
