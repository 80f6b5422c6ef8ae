"""Where in the files something was read, for messages."""

from __future__ import annotations

from typing import NamedTuple


class Place(NamedTuple):
    """A file, or one line of it. It prints as `file` or `file:line`."""

    file: str
    """A path, a URL, or `path[sheet]` for a sheet of a workbook."""
    line: int = 0
    """Lines count from 1, and 0 stands for the whole file."""
    encoding_is_guessed: bool = False
    """The file is not Unicode and nobody named its code page, so letters outside ASCII may have been misread."""

    def at_line(self, line: int) -> Place:
        return Place(self.file, line, self.encoding_is_guessed)

    def __str__(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file
