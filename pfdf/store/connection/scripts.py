"""The Lua scripts in `store/lua`. A line `-- include NAME` stands for that file."""

import re
from hashlib import sha1
from pathlib import Path

_FOLDER = Path(__file__).parent.parent / "lua"


class Script:
    def __init__(self, name: str) -> None:
        self.source = re.sub(rb"(?m)^-- include (\w+)$", lambda line: _text(line[1].decode()), _text(name))
        self.digest = sha1(self.source, usedforsecurity=False).hexdigest()


def _text(name: str) -> bytes:
    return (_FOLDER / f"{name}.lua").read_bytes()
