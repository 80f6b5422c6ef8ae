"""The headers of TS 29.500 that pfdf reads from a request. A header is parsed only when it is asked for."""

from collections.abc import Iterable

from pfdf.domain.headers import timing
from pfdf.domain.headers.binding import routing_binding
from pfdf.domain.headers.conditions import Preconditions, read_preconditions


class RequestHeaders:
    """The headers of one request, as pairs of a name in lower case and a value. A name may occur several times.

    A malformed value is ignored, unless the property says otherwise.
    """

    def __init__(self, pairs: Iterable[tuple[bytes, bytes]] = ()) -> None:
        self._pairs = pairs

    def value(self, name: str) -> str | None:
        """The value of a header, or None if it is absent. Repeated headers are joined with commas (RFC 9110, 5.3)."""
        wanted_name = name.lower().encode()
        values = [value for pair_name, value in self._pairs if pair_name == wanted_name]
        return b", ".join(values).decode("latin-1") if values else None

    @property
    def preconditions(self) -> Preconditions:
        """What If-Match and If-None-Match ask for. Raises BadRequest if either is malformed."""
        return read_preconditions(self.value("If-Match"), self.value("If-None-Match"))

    @property
    def expires_at(self) -> float | None:
        """When the client stops waiting for the answer, in seconds since 1970 (clause 6.11.2)."""
        return timing.expiry_time(self.value(timing.SENDER_TIMESTAMP), self.value(timing.MAX_RSP_TIME))

    @property
    def idempotency_key(self) -> str | None:
        """The key that a client gives to all tries of one request, in 3gpp-Sbi-Request-Info (clause 5.2.8)."""
        request_info = self.value("3gpp-Sbi-Request-Info") or ""
        for parameter in request_info.replace(",", ";").split(";"):
            name, _, value = parameter.partition("=")
            if name.strip().lower() == "idempotency-key":
                return value.strip(' \t"') or None
        return None

    @property
    def routing_binding(self) -> str | None:
        """The 3gpp-Sbi-Routing-Binding that the client's 3gpp-Sbi-Binding asks us to send with its notifications."""
        return routing_binding(self.value("3gpp-Sbi-Binding"))
