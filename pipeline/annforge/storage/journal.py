"""Which tasks of a job have finished, so that running it again does only the others."""

from __future__ import annotations

import hashlib
import json
import socket
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from .files import Place, names_in, remove, write_file

_UNFLUSHED_SECONDS = 120  # Linux writes a file out within about 30


def key_of(*parts: Any) -> str:
    """Names a job by all that decides its result."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Journal:
    """A task's summary is written after all else that it writes."""

    folder: Place

    def heading(self) -> dict[str, Any]:
        with suppress(FileNotFoundError, NotADirectoryError, ValueError):
            return json.loads((self.folder / "job.json").read_bytes())
        return {}

    def begin(self, **heading: Any) -> None:
        before, host, boot = self.heading(), socket.gethostname(), psutil.boot_time()
        self.folder.mkdir(parents=True, exist_ok=True)
        if before.get("host") == host and abs(before["boot"] - boot) > 10:
            self._forget_the_last()
        write_file(
            self.folder / "job.json", json.dumps({**heading, "host": host, "boot": boot}).encode()
        )

    def finished(self) -> set[str]:
        return names_in(self.folder)

    def summary(self, task: str) -> Any:
        return json.loads((self.folder / task).read_bytes())

    def once(self, task: str, work: Callable[[], Any]) -> Any:
        with suppress(FileNotFoundError):
            return self.summary(task)
        text = json.dumps(work())
        write_file(self.folder / task, text.encode())
        return json.loads(text)

    def _forget_the_last(self) -> None:
        """The machine went down, perhaps before its last files had reached the disk."""
        if isinstance(self.folder, Path):
            times = {file: file.stat().st_mtime for file in self.folder.iterdir()}
            trusted = max(times.values()) - _UNFLUSHED_SECONDS
            for file, time in times.items():
                if time > trusted:
                    remove(file)
