"""Where this node announces the PFDF: one entry at each registry, for all nodes together."""

import asyncio
import logging

from pfdf.errors import StoreUnavailable, Unreachable
from pfdf.peers.capif import Publication
from pfdf.peers.nrf import Registration
from pfdf.peers.presence import present_roots
from pfdf.service import Service

log = logging.getLogger(__name__)


def announcements(service: Service) -> dict[str, Registration | Publication]:
    settings, found = service.settings, dict[str, Registration | Publication]()
    if settings.nrf_url and "smf" in settings.faces:
        found["NRF"] = Registration(service)
    if settings.capif_url and "af" in settings.faces:
        found["CAPIF"] = Publication(service)
    return found


def withdraw_if_last(service: Service) -> None:
    """Call it once this node's workers have ended."""
    for peer, announcement in announcements(service).items():
        try:
            service.store.connection.locate()
            if not present_roots(service, peer):
                asyncio.run(announcement.withdraw())
        except (Unreachable, StoreUnavailable) as error:
            log.warning("could not withdraw from %s: %s", peer, error)
