"""The one place where bytes become text."""

import re
from typing import NamedTuple

from pfdf.files import marked_encoding

_WESTERN = re.compile(
    r"(?:[\x00-\x7f]|(?<![^\x00-\x7f])[À-ÖØ-öø-ÿŒœŠšŽž\xa0\u2013\u2014\u2018\u2019\u201c\u201d€]{1,2})*"
)


class Text(NamedTuple):
    content: str
    guessed: bool = False
    """It is not Unicode and nobody said what it is, so it was read as Windows-1252."""


class Undecodable(ValueError):
    def __init__(self, line: int, encoding: str) -> None:
        super().__init__(f"this is not {encoding.removesuffix('-sig')} text")
        self.line = line


def decode(raw: bytes, code_page: str | None) -> Text:
    """`code_page` applies only to a file that is not Unicode. Line ends become LF."""
    encoding = marked_encoding(raw)
    if not encoding and raw[:200].count(0) > len(raw[:200]) // 5:  # UTF-16 without its mark
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    if not encoding:
        try:
            return Text(_tidy(raw.decode()))
        except UnicodeDecodeError:
            if not code_page:
                return Text(_tidy(raw.decode("cp1252", "replace")), guessed=True)
    encoding = encoding or code_page or "utf-8"
    try:
        return Text(_tidy(raw.decode(encoding)))
    except UnicodeDecodeError as error:
        raise Undecodable(raw.count(b"\n", 0, error.start) + 1, encoding) from error


def looks_western(value: str) -> bool:
    """Whether it has accents here and there, rather than the runs of them that another code page would give."""
    return bool(_WESTERN.fullmatch(value) and re.search("[a-zA-Z]", value))


def _tidy(text: str) -> str:
    """Files joined with `cat` have a mark at the start of a line, and DOS ends a file with Ctrl-Z."""
    return re.sub("(?m)^\ufeff+", "", text.replace("\r\n", "\n").replace("\r", "\n")).removesuffix("\x1a")
