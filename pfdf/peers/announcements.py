"""The registries at which this node announces the PFDF: the NRF for SMFs, and CAPIF for AFs.

Each registry has one entry for all our nodes together. The last node to stop withdraws the NRF's, and CAPIF's stays.
"""

import asyncio
import logging

from pfdf.errors import StoreUnavailable, Unreachable
from pfdf.peers.capif import CapifPublication
from pfdf.peers.nrf import NrfRegistration
from pfdf.peers.presence import live_api_roots
from pfdf.service import Service

log = logging.getLogger(__name__)

Announcement = NrfRegistration | CapifPublication


def announcements(service: Service) -> dict[str, Announcement]:
    """Make an announcement for each configured registry whose clients this node serves, by the registry's name.

    `settings.faces` names the sets of routes that this node serves. `web/background.py` runs each announcement's
    `maintain` as a background task.
    """
    settings = service.settings
    by_registry: dict[str, Announcement] = {}
    if settings.nrf_url and "smf" in settings.faces:
        by_registry["NRF"] = NrfRegistration(service)
    if settings.capif_url and "af" in settings.faces:
        by_registry["CAPIF"] = CapifPublication(service)
    return by_registry


def withdraw_if_last(service: Service) -> None:
    """Remove our entry from the NRF if no node that serves SMFs is left.

    `gunicorn_conf.py` calls it once this node's workers have ended, since until then this node counts as alive.
    """
    registration = announcements(service).get("NRF")
    if not isinstance(registration, NrfRegistration):
        return
    try:
        service.store.connection.locate_primary()  # A failover may have moved it since this process last used it.
        if not live_api_roots(service, "NRF"):
            asyncio.run(registration.withdraw())
    except (Unreachable, StoreUnavailable) as error:
        log.warning("could not withdraw from NRF: %s", error)
