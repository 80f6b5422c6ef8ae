"""Turns a file's bytes into text, and recognises text that was read in the wrong encoding."""

import base64
import re
from typing import NamedTuple

from pfdf.system.files import marked_encoding

_SAMPLE_BYTES = 200  # How much of a file is looked at to recognise UTF-16 that has no byte order mark

# ASCII, with at most two Western accented letters or typographic signs in a row
_WESTERN = re.compile(
    r"(?:[\x00-\x7f]|(?<![^\x00-\x7f])[À-ÖØ-öø-ÿŒœŠšŽž\xa0\u2013\u2014\u2018\u2019\u201c\u201d€]{1,2})*"
)
_UTF8_READ_AS_LATIN1 = re.compile("[ÂÃ][\x80-\xbf]")
_REPLACEMENT_CHARACTER = "\ufffd"
_BYTE_ORDER_MARKS = re.compile("(?m)^\ufeff+")  # Files that were joined with `cat` have one at the start of a line.
_DOS_END_OF_FILE = "\x1a"
_BASE64 = re.compile(r"\s*+[A-Za-z0-9+/]{16}[A-Za-z0-9+/=\s]*+")
_AUTOPROXY_IN_BASE64 = "W0F1dG9Qcm94"  # `[AutoProx`


class DecodedText(NamedTuple):
    """The text of a file, with LF for every line end."""

    content: str
    encoding_is_guessed: bool = False
    """The file is not Unicode and nobody named its code page, so it was read as Windows-1252."""


class Undecodable(ValueError):
    """A file has bytes that its encoding does not allow. `line` is where the first of them is."""

    def __init__(self, line: int, encoding: str) -> None:
        super().__init__(f"this is not {encoding.removesuffix('-sig')} text")
        self.line = line


def decode(raw: bytes, code_page: str | None) -> DecodedText:
    """Decode a file as Unicode if it is that, else by `code_page`, else as Windows-1252. Raises Undecodable."""
    if encoding := marked_encoding(raw) or _unmarked_utf16(raw):
        return _decode_as(raw, encoding)
    try:
        return _decode_as(raw, "utf-8")
    except Undecodable:
        if code_page:
            return _decode_as(raw, code_page)
        return DecodedText(_tidy(raw.decode("cp1252", "replace")), encoding_is_guessed=True)


def without_base64(text: str) -> str:
    """Decode a list that is wholly in base64, as gfwlist is. Any other text is returned as it is.

    Raises ValueError for one that is damaged.
    """
    if not _BASE64.fullmatch(text):
        return text
    try:
        decoded = base64.b64decode(text).decode()
    except ValueError:
        if text.lstrip().startswith(_AUTOPROXY_IN_BASE64):
            raise ValueError("it is a list in base64 that is damaged or cut off. Download it again") from None
        return text
    return _tidy(decoded) if "." in decoded else text


def looks_western(value: str) -> bool:
    """Tell whether text has accents here and there, rather than the runs of them that a wrong code page gives."""
    return bool(_WESTERN.fullmatch(value) and re.search("[a-zA-Z]", value))


def looks_garbled(value: str) -> bool:
    """Tell whether some program has read this text in the wrong encoding, and saved it so."""
    return _REPLACEMENT_CHARACTER in value or bool(_UTF8_READ_AS_LATIN1.search(value))


def _unmarked_utf16(raw: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte of each ASCII character: more than a fifth of all bytes are then zero."""
    sample = raw[:_SAMPLE_BYTES]
    if sample.count(0) <= len(sample) // 5:
        return None
    zeros_at_even_offsets = sample[0::2].count(0)
    zeros_at_odd_offsets = sample[1::2].count(0)
    return "utf-16-le" if zeros_at_odd_offsets > zeros_at_even_offsets else "utf-16-be"


def _decode_as(raw: bytes, encoding: str) -> DecodedText:
    try:
        return DecodedText(_tidy(raw.decode(encoding)))
    except UnicodeDecodeError as error:
        # The position counts within `error.object`, which lacks the byte order mark of a UTF-8 file.
        text_before = error.object[: error.start].decode(encoding, "replace")
        line = _tidy(text_before).count("\n") + 1
        raise Undecodable(line, encoding) from error


def _tidy(text: str) -> str:
    """Make every line end LF, and drop the marks that some systems put at the start and the end of a file."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = _BYTE_ORDER_MARKS.sub("", text)
    return text.removesuffix(_DOS_END_OF_FILE)
