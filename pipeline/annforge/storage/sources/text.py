"""Text files in pieces of whole records, so that a task can read any piece alone.

Opening such a file reads it through once, to count its rows and to find its columns' types.
"""

from __future__ import annotations

import codecs
from collections.abc import Iterator
from typing import NamedTuple

from ...errors import InputError
from ..files import Location

_PIECE_BYTES = 2**23
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


class Piece(NamedTuple):
    start: int  # in bytes
    stop: int
    line: int  # the number of its first


def encoding_of(head: bytes) -> tuple[str, int]:
    """A file's encoding, and the length of the mark that it starts with."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, len(mark)
    for encoding, zeros, others in (
        ("utf-16-le", head[1:8:2], head[:8:2]),
        ("utf-16-be", head[:8:2], head[1:8:2]),
    ):
        if len(head) >= 8 and not any(zeros) and all(others):
            return encoding, 0
    return "utf-8", 0


class TextFile:
    def __init__(self, path: Location) -> None:
        with path.open("rb") as file:
            self._encoding, self._start = encoding_of(file.read(8))
        self.path = path

    def scan(self, quoted: bool) -> Iterator[tuple[Piece, str]]:
        """If `quoted`, a line break between double quotes ends no record."""
        decoder, text = codecs.getincrementaldecoder(self._encoding)(), ""
        start, line = self._start, 1
        with self.path.open("rb") as file:
            file.seek(start)
            while True:
                data = file.read(_PIECE_BYTES)
                try:
                    text += decoder.decode(data, final=not data)
                except UnicodeDecodeError as error:
                    line += text.count("\n") + error.object[: error.start].count(b"\n")
                    raise InputError(
                        f"line {line:,} of {self.path} is not {self._encoding.upper()} text; "
                        "save the file as UTF-8"
                    ) from None
                if (
                    end := _last_record_end(text, quoted)
                    if len(data) == _PIECE_BYTES
                    else len(text)
                ):
                    whole, text = text[:end], text[end:]
                    stop = start + len(whole.encode(self._encoding))
                    yield Piece(start, stop, line), (whole := _plain(whole))
                    start, line = stop, line + whole.count("\n")
                if not data:
                    return

    def read(self, piece: Piece) -> str:
        with self.path.open("rb") as file:
            file.seek(piece.start)
            data = file.read(piece.stop - piece.start)
        return _plain(data.decode(self._encoding, errors="replace"))


def _last_record_end(text: str, quoted: bool) -> int:
    ending = "\n" if "\n" in text else "\r"
    end = text.rfind(ending)
    quotes = quoted and end > 0 and text.count('"', 0, end)
    while quotes % 2 and end > 0:
        end, later = text.rfind(ending, 0, end), end
        quotes -= text.count('"', max(end, 0), later)
    return end + 1


def _plain(text: str) -> str:
    """With one kind of line break, and without the mark that DOS put at the end."""
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
