"""Which tasks of a job have finished, so that running it again does only the others.

Neither the journal nor scratch is synced. A rerun checks every task's receipt instead.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .checksums import is_sealed, sealed
from .files import Location, names_in, read_json, relative, remove_files, write_file
from .receipts import Extent, Receipt

_HEADER = "job.json"


def key_of(*parts: Any) -> str:
    """Names a job by all that decides its result."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:20]


def task_name(stage: int, task: int) -> str:
    return f"{stage}-{task}"


@dataclass(frozen=True)
class Journal:
    """A task's receipt is written after all else that it writes."""

    folder: Location
    root: Location  # all that the job writes is below this

    def header(self) -> dict[str, Any]:
        return self._read(_HEADER)

    def begin(self, **header: Any) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        self._write(_HEADER, header)

    def section(self, *key: Any) -> Journal:
        """A journal of its own, for stages that are chosen only as the job runs."""
        section = Journal(self.folder / key_of(*key), self.root)
        section.begin()
        return section

    def finished(self) -> set[str]:
        return {name for name in names_in(self.folder) if re.fullmatch(r"\d+-\d+", name)}

    def once(self, task: str, work: Callable[[], Receipt]) -> Receipt:
        if entry := self._read(task):
            return self._receipt(entry)
        done = work()
        written = [(relative(file, self.root), *extent) for file, extent in done.written]
        entry = {"summary": done.summary, "written": written, "read": list(done.read.items())}
        return self._receipt(self._write(task, entry | {"sent": done.sent}))

    def checked(self, task: str) -> tuple[Receipt, list[Location]] | None:
        """The task's receipt, if that is whole, and those of its files that are not."""
        entry = self._read(task)
        return (receipt := self._receipt(entry), receipt.damaged()) if entry else None

    def forget(self, tasks: Iterable[str]) -> None:
        remove_files(self.folder, tasks)

    @contextmanager
    def forgetting_if(self, *errors: type[Exception]) -> Iterator[None]:
        """Forgets every task on these errors, after which no receipt can be trusted."""
        try:
            yield
        except errors:
            self.forget(self.finished())
            raise

    def _receipt(self, entry: dict[str, Any]) -> Receipt:
        written = [(self.root / name, Extent(*extent)) for name, *extent in entry["written"]]
        return Receipt(entry["summary"], written, dict(entry["read"]), entry.get("sent", {}))

    def _read(self, name: str) -> dict[str, Any]:
        entry = read_json(self.folder / name)
        return entry if is_sealed(entry) and entry["name"] == name else {}

    def _write(self, name: str, contents: dict[str, Any]) -> dict[str, Any]:
        entry = sealed({"name": name, **contents})
        write_file(self.folder / name, json.dumps(entry).encode(), sync="never")
        return entry
