"""Downloads a provider's file, within limits on its size and on the time that it takes."""

import re
import threading
from concurrent.futures import Future
from http import HTTPStatus
from urllib.parse import urlsplit

_CHUNK_BYTES = 65536
_MAX_REASON_CHARACTERS = 200  # A library's error may quote much of what a server sent.
_USER = r"(?<=://)[^/?#]*@"
# As in `://user:pass/word@host`, where what follows the colon is no port.
_USER_WITH_UNESCAPED_PASSWORD = r"(?<=://)[^/?#\[:]*:(?!\d+[/?#])[^@]*@"
_USER_OR_QUERY = re.compile(rf"{_USER}|{_USER_WITH_UNESCAPED_PASSWORD}|\?.*")


def download(url: str, max_bytes: int, max_seconds: float) -> bytes:
    """Return the content at a URL. Raises ValueError with a reason that is fit to show.

    The request runs in a thread, since a server that sends a byte now and then would never trip a socket's time-out.
    """
    content: Future[bytes] = Future()

    def run() -> None:
        try:
            content.set_result(_get(url, max_bytes, max_seconds))
        except Exception as error:
            reason = _root_cause(error).replace(url, without_secrets(url))
            content.set_exception(ValueError(reason[:_MAX_REASON_CHARACTERS]))

    threading.Thread(target=run, daemon=True).start()
    try:
        return content.result(max_seconds)
    except TimeoutError:
        raise ValueError(f"it did not arrive within {max_seconds} s") from None


def without_secrets(location: str) -> str:
    """Return a URL without its user, password and query, for messages. A path is returned as it is."""
    if "://" not in location:
        return location
    return _USER_OR_QUERY.sub("", location)


def _get(url: str, max_bytes: int, max_seconds: float) -> bytes:
    import requests  # It is slow to import, and most catalogues name no URL.

    def refuse_downgrade(response: requests.Response, **_request_options: object) -> None:
        if not response.is_redirect:
            return
        if urlsplit(url).scheme == "https" and urlsplit(response.headers["Location"]).scheme == "http":
            raise ValueError("it redirects from https to http")

    try:
        response = requests.get(url, stream=True, timeout=max_seconds, hooks={"response": refuse_downgrade})
    except requests.exceptions.InvalidURL:
        response = None  # The library's own words may quote a part of the password.
    if response is None:
        raise ValueError("this is no valid URL; in a password, write / as %2F, ? as %3F and # as %23")

    with response:
        if response.status_code != HTTPStatus.OK:
            raise ValueError(f"the server answered {response.status_code}")
        content = bytearray()
        for chunk in response.iter_content(_CHUNK_BYTES):
            content += chunk
            if len(content) > max_bytes:
                raise ValueError(f"it has more than {max_bytes:,} bytes")
        return bytes(content)


def _root_cause(error: BaseException) -> str:
    """Return the text of the innermost error, such as "Connection refused", which requests wraps in several others."""
    while cause := error.__cause__ or error.__context__:
        error = cause
    return str(getattr(error, "strerror", None) or error)
