"""Recognises failed downloads and the formats that pfdf does not read, in order to name them and say what to do."""

import re
from http import HTTPStatus

_ZONE_FILE_LINE = re.compile(
    r"""
      \$(TTL|ORIGIN)\s
    | (\S+\s+)? (\d+[smhdw]?\s+|IN\s+){0,2} (SOA|NS|CNAME)\s+\S    # `ads.example 300 IN CNAME .`
    | \S+\s+ (\d+[smhdw]?\s+|IN\s+){0,2} (A|AAAA)\s+[0-9a-f]*[.:]  # `ads.example A 0.0.0.0`
    """,
    re.VERBOSE | re.IGNORECASE,
)
_UNBOUND_LINE = re.compile(r"(server:\s*)?local-(zone|data):")
_BARE_REGULAR_EXPRESSION = re.compile(
    r"""
      \^ | \(\S*[|?] | \.[*+]             # It starts with an anchor, a choice or any text,
    | [^\s:,"]*(\\[.dw]|\][*+?{]|\$$)     # or has an escape, a repeated class or a final anchor, and no `kind:`,
    | \[\w-\w                             # or starts with a range of characters,
    | \S+;(querytype=|reply=|invert\b)    # or has one of Pi-hole's options.
    """,
    re.VERBOSE,
)

_MARKUP = re.compile(r"\s*<(!doctype|!--|\?xml|/?[a-z][a-z0-9]*[\s/>])", re.IGNORECASE)
_JSON_OBJECT = re.compile(r'\{\s*("|$)')
_ERROR_PHRASES = "|".join(re.escape(status.phrase) for status in HTTPStatus if status >= HTTPStatus.BAD_REQUEST)
# The whole of a file, such as `404: Not Found` or Cloudflare's `error code: 1020`
_ERROR_MESSAGE = re.compile(
    rf"\s*((error )?[45]\d\d:? [a-z]+( [a-z]+)*|{_ERROR_PHRASES}|access denied|error code: \d+)\.?\s*", re.IGNORECASE
)
_GIT_LFS_POINTER = "version https://git-lfs."
_WEB_PAGE_ADVICE = "it is a web page (HTML or XML). The download may have failed, or need the address of the raw file"

_ADVICE_BY_SIGN = {
    _MARKUP: _WEB_PAGE_ADVICE,
    _JSON_OBJECT: "this is JSON, and no list. If it is a server's error message, download the list again",
    _ZONE_FILE_LINE: (
        "this is a DNS zone, such as a response policy zone (RPZ), which pfdf does not read. Use the publisher's list "
        "of domains or hosts file, or write `full:example.com` for each name, and `*.example.com` as it is"
    ),
    _UNBOUND_LINE: (
        "this is unbound's configuration (local-zone, local-data), which pfdf does not read. Use the publisher's list "
        "of domains or hosts file, or write each zone's name on a line of its own"
    ),
    _BARE_REGULAR_EXPRESSION: (
        "this is a regular expression, as in Pi-hole's regex lists, which pfdf does not read as they are. Put `regexp:`"
        " before each expression, and remove those with Pi-hole's options, such as `;querytype=` or `;invert`"
    ),
}

_SING_BOX_BINARY = re.compile(rb"SRS[\x01-\x08]")  # The letters are followed by the format's version.
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"


def advice_for_line(faulty_line: str) -> str | None:
    """Say what to do if a line that could not be read belongs to a format that we know of."""
    for sign, advice in _ADVICE_BY_SIGN.items():
        if sign.match(faulty_line):
            return advice
    return None


def advice_for_failed_download(text: str) -> str | None:
    """Say what a file is, if a server has sent it in place of the one that was asked for."""
    if _MARKUP.match(text):
        return _WEB_PAGE_ADVICE
    if _ERROR_MESSAGE.fullmatch(text):
        return f"it is a server's error message, {text.strip()[:80]!r}. Download the file again"
    if text.startswith(_GIT_LFS_POINTER):
        return "it is a Git LFS pointer. Get the file itself, as with `git lfs pull`"
    return None


def advice_for_binary(raw: bytes) -> str | None:
    """Say what to do if a file is a compiled rule set."""
    if _SING_BOX_BINARY.match(raw):
        return "this is a compiled sing-box rule set (.srs). Use its JSON, which `sing-box rule-set decompile` writes"
    if raw.startswith(_ZSTANDARD_MAGIC):
        return "this is compressed with zstd, as mihomo's rule sets (.mrs) are. Use the list's text or YAML form"
    return None
