"""Sets up logging so that text from outside can neither start a line nor steer a terminal."""

import json
import logging
from datetime import UTC, datetime

_UNSAFE_CHARACTERS = [
    range(0x20),  # control characters, such as line feed and escape
    range(0x7F, 0xA0),  # more control characters
    range(0x2028, 0x202F),  # line separators, and marks that change the direction of text
    range(0x2066, 0x206A),  # more marks of direction
    range(0xD800, 0xE000),  # surrogates, which cannot be encoded
]
_ESCAPES = {code: chr(code).encode("unicode_escape").decode() for codes in _UNSAFE_CHARACTERS for code in codes}


def printable(text: str) -> str:
    """The text with each unsafe character replaced by its escape sequence in Python."""
    return text.translate(_ESCAPES)


class _TextFormatter(logging.Formatter):
    """Writes a record as one line of text. Only a traceback may follow on further lines."""

    def __init__(self) -> None:
        super().__init__("%(asctime)s %(levelname)s [%(process)d] %(message)s")

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _JsonFormatter(logging.Formatter):
    """Writes a record as one JSON object on one line."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "process": record.process,
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def configure_logging(level: str, log_format: str) -> None:
    """Send all logs to standard error, as `text` or `json`. `level` is for our own; libraries log only warnings."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter() if log_format == "json" else _TextFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # A log on a full disk must stop nothing.
    logging.getLogger("pfdf").setLevel(level.upper())
    logging.getLogger("gunicorn.error").handlers = [handler]
