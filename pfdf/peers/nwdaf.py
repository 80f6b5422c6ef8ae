"""Keeps our subscription to an NWDAF's PFD determination (TS 29.520 clause 4.2.2.2).

The PFDs that an NWDAF suggests are valid only while the subscription that brought them lasts.
`handlers/analytics.py` receives them. The subscription's URI is kept in a note, a small named text in the store, so
any worker can end the subscription by removing that note.
"""

import asyncio

from pfdf.domain.features import mask
from pfdf.errors import Unreachable
from pfdf.peers.client import PeerClient
from pfdf.peers.remote_resource import RemoteResource
from pfdf.service import Service
from pfdf.store.suggestions import withdraw_suggestions

_NAME = "NWDAF"  # of the peer, of the note in the store, and of the author in an application's history
_PFD_DETERMINATION_FEATURE = 1 << 36  # feature 37, as they count from 1
_POLL_SECONDS = 1  # between looks at the store for whether the subscription has ended
_MARK_OF_A_SUGGESTED_PFD = b'"sourceNfType"'  # in an application's JSON. Only PFDs from an NWDAF have this member.


def subscription_ended(service: Service) -> None:
    """Remove the PFDs that the NWDAF suggested, and forget the subscription. The background task then makes another."""
    withdraw_suggestions(service.store, service.settings.nwdaf_applications, service.transactions.stamp(_NAME))
    service.store.take_note(_NAME)


class NwdafSubscription:
    """Our subscription at the NWDAF, for the applications that the settings list."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._settings = service.settings
        self._peer = PeerClient(service, _NAME, scope="nnwdaf-eventssubscription")
        self._resource = RemoteResource(service.store, self._peer, _NAME, self._settings.peer_check_time)

    async def maintain(self) -> None:
        """Subscribe and stay subscribed. This is a background task, which is started again if it returns.

        It runs even with no NWDAF configured, to clear away what an earlier configuration left.
        """
        # The next step searches the mirror, this worker's copy in memory of all records, so that must be current.
        if not await self._service.mirror_sync.refresh():
            return
        await self._withdraw_unwanted_suggestions()
        if self._settings.nwdaf_url:
            await self._peer.repeat_forever(self._subscribe)
        else:
            await self._resource.abandon()
            await asyncio.Event().wait()  # for ever, so that the clearing is not done again and again

    async def _withdraw_unwanted_suggestions(self) -> None:
        """Remove the suggested PFDs of all applications that the settings do not list."""
        service = self._service
        applications = service.mirror_sync.mirror.applications
        ids_with_suggestions = {
            application_id for application_id, entry in applications.items() if _MARK_OF_A_SUGGESTED_PFD in entry.body
        }
        unwanted_ids = ids_with_suggestions - set(self._settings.nwdaf_applications)
        await asyncio.to_thread(withdraw_suggestions, service.store, unwanted_ids, service.transactions.stamp(_NAME))

    async def _subscribe(self) -> float:
        """Create or update the subscription as needed, and return the seconds until the next look."""
        collection_uri = f"{self._settings.nwdaf_url}/nnwdaf-eventssubscription/v1/subscriptions"
        subscription = self._events_subscription()
        exists = await self._resource.refresh(collection_uri, subscription)
        if not exists:
            await asyncio.to_thread(subscription_ended, self._service)  # An earlier one may have left PFDs behind.
            answer = await self._resource.create(collection_uri, subscription)
            created = answer.json()
            if isinstance(created, dict) and created.get("failEventReports"):
                await self._resource.abandon()
                raise Unreachable("it refuses PFD determination")
        return _POLL_SECONDS

    def _events_subscription(self) -> dict[str, object]:
        """Build the NnwdafEventsSubscription. The secret in its URI tells us that a notification is the NWDAF's."""
        service = self._service
        callback_root = service.own_root + service.release.root("nwdaf")
        return {
            "eventSubscriptions": [{"event": "PFD_DETERMINATION", "appIds": self._settings.nwdaf_applications}],
            "notificationURI": f"{callback_root}/notifications/{service.identity.callback_secret}",
            "supportedFeatures": mask(_PFD_DETERMINATION_FEATURE),
        }
