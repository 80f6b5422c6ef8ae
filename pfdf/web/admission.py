"""How much a worker takes on at a time, besides Fetch from memory. The rest is refused at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pfdf.asgi.bodies import MAX_BYTES, PATIENCE, too_slow
from pfdf.errors import Problem, Unavailable
from pfdf.web.bodies import BODY_READ, SMALL_BODY
from pfdf.web.codings import GZIP, unpacking
from pfdf.web.exchange import Exchange
from pfdf.web.transfers import LARGE, STALLED, Budget, GaveWay, Transfer, send_in_pieces

_MAX_FORM = 32_000  # bytes


class Admission:
    """No client's pace holds up a thread of `app`: that gets a whole body, and gives a whole answer."""

    def __init__(self, app: ASGIApp, most: int) -> None:
        self._app, self._most, self._requests = app, most, 0
        self._uploads, self._answers = Budget(8 * MAX_BYTES), Budget(4 * MAX_BYTES)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        operation = scope["pfdf"].operation if "pfdf" in scope else None
        with self.slot(scope, receive) as metered:
            start, parts = await self._answer(scope, metered if operation else await _with_form(metered))
        if (size := sum(map(len, parts))) < LARGE:
            await send(start)
            return await send({"type": "http.response.body", "body": b"".join(parts)})
        if operation:
            scope["pfdf"].arguments.clear()
        answer = self._answers.begin()
        try:
            if not self._answers.hold(answer, size) and not (operation and operation.writes):
                raise Unavailable("The PFDF has too many large answers in hand.")
            return await send_in_pieces(send, start, parts, answer)
        finally:
            self._answers.end(answer)

    async def _answer(self, scope: Scope, receive: Receive) -> tuple[Message, list[bytes]]:
        messages: list[Message] = []

        async def collect(message: Message) -> None:
            messages.append(message)

        await self._app(scope, receive, collect)
        answer = messages[0], [each["body"] for each in messages[1:] if each.get("body")]
        messages.clear()  # Cycles in the layers above keep `collect` alive until the next collection.
        return answer

    @contextmanager
    def slot(self, scope: Scope, receive: Receive) -> Iterator[Receive]:
        """Counts a request in. Gives what its body is to be read with."""
        exchange: Exchange | None = scope.get("pfdf")
        for_the_core = exchange is not None and exchange.operation.api == "smf"  # That waits for no upload at all.
        if self._requests >= self._most and not self._uploads.displace(0 if for_the_core else STALLED):
            raise Unavailable("The PFDF has too many requests in hand.")
        length = exchange.headers.get(b"content-length") if exchange else None
        if exchange and exchange.header(b"content-encoding").lower() in GZIP:
            receive, length = unpacking(receive), None
        self._requests += 1
        upload = self._uploads.begin()
        try:
            yield partial(self._metered, scope, receive, upload, length)
        finally:
            self._requests -= 1
            self._uploads.end(upload)

    async def _metered(self, scope: Scope, receive: Receive, upload: Transfer, length: bytes | None) -> Message:
        try:
            message = await upload.wait(receive(), PATIENCE)
        except GaveWay:
            raise Unavailable("The PFDF has too many requests in hand, and this one's body is slow.") from None
        except TimeoutError:
            raise too_slow() from None
        upload.moved(size := len(message.get("body", b"")))
        fits = self._uploads.hold(upload, size)
        if length == b"%d" % upload.held:  # Asking the server for the end would take as long as the body did.
            message["more_body"] = False
        scope[BODY_READ] = not message.get("more_body")
        if not fits and upload.held > SMALL_BODY:
            raise Unavailable("The PFDF has too many large requests in hand.")
        return message


async def _with_form(receive: Receive) -> Receive:
    body = b""
    while True:
        message = await receive()
        body += message.get("body", b"")
        if len(body) > _MAX_FORM:
            raise Problem(413, "MAX_JSON_SIZE_EXCEEDED", f"A form may have {_MAX_FORM} bytes at most.")
        if not message.get("more_body"):
            break

    async def replay() -> Message:
        nonlocal body
        whole, body = body, b""
        return {"type": "http.request", "body": whole}

    return replay
