"""Lets a command get access tokens from an NRF that gives them only to registered instances, as free5GC's does.

While no node is running, our own instance is not registered. The command then registers another for as long as it
needs tokens. That one has a new id, so it cannot overwrite or delete the profile of a node that starts meanwhile.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from uuid import uuid4

from pfdf.errors import Rejected, Unreachable
from pfdf.peers.client import REGISTRATION_SCOPE, PeerClient
from pfdf.peers.nrf import instance_uri
from pfdf.peers.presence import endpoint_of
from pfdf.peers.profile import consumer_profile
from pfdf.service import Service

_DEREGISTRATION_SECONDS = 10  # An operator who has stopped the command waits this long for it at most.


@asynccontextmanager
async def temporary_instance(service: Service, warn: Callable[[str], None]) -> AsyncIterator[Service]:
    """Register a new NF instance that offers nothing, and yield a Service that calls peers in its name.

    The instance is deregistered however the block ends. If that fails, `warn` is called with a line for the operator.
    """
    settings = service.settings.model_copy(update={"nf_instance_id": uuid4()})
    temporary = Service(settings, service.release, service.store)
    nrf = PeerClient(temporary, "NRF", REGISTRATION_SCOPE)
    uri = instance_uri(temporary)
    profile = consumer_profile(temporary, endpoint_of(temporary.own_root))

    may_be_registered = True  # A PUT that gets no answer may still have been carried out.
    try:
        try:
            await nrf.call("PUT", uri, profile)
        except Unreachable as error:
            may_be_registered = not isinstance(error, Rejected) or error.repeated or error.status >= 500
            raise Unreachable(f"the NRF gave no access token, and registering there failed: {error}") from error
        yield temporary
    finally:
        if may_be_registered:
            await _deregister(nrf, uri, warn)


async def _deregister(nrf: PeerClient, uri: str, warn: Callable[[str], None]) -> None:
    try:
        async with asyncio.timeout(_DEREGISTRATION_SECONDS):
            await nrf.call("DELETE", uri, expected_errors=[404], needs_body=False)
    except (Unreachable, TimeoutError) as error:
        reason = str(error) or "it did not answer"
        warn(f"The NRF may still hold the temporary profile {uri}, which could not be deleted: {reason}")
