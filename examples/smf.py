"""A small SMF that keeps some applications' PFDs in a JSON file. Usage: python smf.py FILE PORT APPLICATION..."""

import asyncio
import json
import os
import secrets
import signal
import sys
from pathlib import Path
from urllib.parse import quote

from granian.server.embed import Server
from pyreqwest.client import ClientBuilder
from starlette.applications import Starlette
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

API = os.environ.get("PFDF_URL", "http://127.0.0.1:8080") + "/nnef-pfdmanagement/v1"
HEADERS = {"Authorization": f"Bearer {os.environ['PFDF_TOKEN']}"} if "PFDF_TOKEN" in os.environ else {}
FILE, PORT, APPLICATIONS = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
FEATURES = "3"  # PartialUpdate and DomainNameProtocol
RUN_ID = secrets.token_hex(8)  # It ends the notifyUri, and so tells this run's subscription from an earlier one.

held = json.loads(FILE.read_text()) if FILE.exists() else {}  # {application id: {PFD id: PFD}}
fetched = asyncio.Event()


def apply(change):
    """Apply one entry of a notification or of a Fetch. A real SMF would program its UPFs here."""
    application_id = change["applicationId"]
    old = held.pop(application_id, {})
    pfds = dict(old) if change.get("partialFlag") else {}
    for pfd in change.get("pfds", []):  # A removal has none.
        pfds[pfd["pfdId"]] = pfd
        if pfd.keys() == {"pfdId"}:  # An id alone removes that PFD.
            del pfds[pfd["pfdId"]]
    if pfds:
        held[application_id] = pfds
    FILE.with_suffix(".new").write_text(json.dumps(held))
    FILE.with_suffix(".new").replace(FILE)  # A crash leaves the old file or the new one, never half of one.
    if pfds != old:
        print(f"{application_id}: {', '.join(pfds) or 'removed'}", flush=True)


async def notify(request):
    if request.path_params["run_id"] != RUN_ID:  # This answer makes the PFDF end a crashed run's subscription.
        problem = {"status": 404, "cause": "SUBSCRIPTION_NOT_FOUND"}
        return JSONResponse(problem, 404, media_type="application/problem+json")
    await fetched.wait()  # Otherwise the answer to the Fetch could overwrite a newer notification.
    for change in await request.json():
        apply(change)
    return Response(status_code=204)


async def main():
    stop = asyncio.Event()
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(signal_number, stop.set)
    app = Starlette(routes=[Route("/{run_id}", notify, methods=["POST"])])
    server = Server(app, port=PORT, interface="asginl", log_enabled=False)
    http = ClientBuilder().http2_prior_knowledge().no_proxy().default_headers(HEADERS).error_for_status(True).build()

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(server.serve())
        body = {"notifyUri": f"http://127.0.0.1:{PORT}/{RUN_ID}", "applicationIds": APPLICATIONS}
        body["supportedFeatures"] = FEATURES
        subscribed = await http.post(f"{API}/subscriptions").body_json(body).build().send()
        try:
            ids = ",".join(quote(application_id, safe="") for application_id in APPLICATIONS)
            url = f"{API}/applications?application-ids={ids}&supported-features={FEATURES}"
            answer = await http.get(url).build().send()
            found = {entry["applicationId"]: entry for entry in await answer.json()}
            for application_id in sorted({*held, *found}):  # What is held but not found has been removed.
                apply(found.get(application_id, {"applicationId": application_id, "removalFlag": True}))
            fetched.set()
            await stop.wait()
        finally:
            await http.delete(subscribed.headers["Location"]).build().send()
        server.stop()


asyncio.run(main())
os._exit(0)  # The HTTP libraries' threads may still call into Python, and would abort a normal exit.
