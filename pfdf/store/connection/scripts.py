"""Loads the Lua scripts that run inside the store, from the folder `pfdf/store/lua`."""

import re
from hashlib import sha1
from pathlib import Path

_FOLDER = Path(__file__).parent.parent / "lua"
_INCLUDE_LINE = re.compile(rb"^-- include (\w+)$", re.MULTILINE)


class Script:
    """The Lua script in the file `<name>.lua`, ready to be sent to the store.

    A line `-- include OTHER` in it is replaced by the file `OTHER.lua`, since the store's Lua cannot import.
    """

    def __init__(self, name: str) -> None:
        self.source = _INCLUDE_LINE.sub(_included_source, _read_source(name))
        self.digest = sha1(self.source, usedforsecurity=False).hexdigest()
        """The name by which EVALSHA runs the script, once the server has seen its source."""


def _included_source(include_line: re.Match[bytes]) -> bytes:
    return _read_source(include_line[1].decode())


def _read_source(name: str) -> bytes:
    return (_FOLDER / f"{name}.lua").read_bytes()
