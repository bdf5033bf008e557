"""Keeps the record of one build's run, in its index and in its published folder."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from ..errors import InputError, UnreachableError, failure_of
from ..exports.exporter import ExportSpec
from ..storage.files import Location
from ..storage.groups import read_group
from ..storage.history import forget_old_runs, new_name, now, save_run
from ..storage.versions import Published

_EVERY_SECONDS = 2


class Run:
    """It writes only where annforge has a finished index or a pointer, and it never fails a job.

    Until it ends its outcome is "unfinished", which is what a killed job leaves.
    """

    def __init__(self, index: Location, published: Location | None) -> None:
        self._index, self._published, self._name = index, published, new_name()
        self._entry: dict[str, Any] = {
            "started": now(),
            "index": str(index),
            "outcome": "unfinished",
        }
        self._folders: list[Location] = []
        self._saved: tuple[float, str | None] = 0, None  # when, and in which stage
        self.has_begun = self.has_ended = False

    def begin(self) -> None:
        self.has_begun, self._folders = True, self._marked()
        self._save()

    def note(self, **facts: Any) -> None:
        self._entry |= facts

    def note_exports(self, exports: Iterable[ExportSpec]) -> None:
        self._entry["exports"] = {
            each.format.name: {
                "recall": (each.evaluation or {}).get("recall"),
                "search": dict(each.settings),
            }
            for each in exports
        }

    def reach(self, stage: str) -> None:
        self._entry["stage"], (when, saved) = stage, self._saved
        if stage != saved and (saved is None or time.monotonic() - when > _EVERY_SECONDS):
            self._save()

    def end(self, outcome: str, **facts: Any) -> None:
        self._entry |= {"outcome": outcome, "ended": now(), **facts}
        self.has_ended = True
        for folder in self._marked():
            keep_run(folder, self._name, self._entry)

    def _save(self) -> None:
        for folder in self._folders:
            with suppress(OSError, InputError):
                save_run(folder, self._name, self._entry)
        self._saved = time.monotonic(), self._entry.get("stage")

    def _marked(self) -> list[Location]:
        folders = []
        with suppress(OSError, InputError):
            if "manifest" in (read_group(self._index)[0] or {}):
                folders.append(self._index)
            if self._published and Published(self._published).pointer():
                folders.append(self._published)
        return folders


@contextmanager
def recording_failure(runs: Sequence[Run]) -> Iterator[None]:
    """In the runs that were under way, or in all if none had begun.

    If storage does not answer, it is not made to wait for that a second time.
    """
    try:
        yield
    except UnreachableError:
        raise
    except BaseException as error:
        for run in [each for each in runs if each.has_begun] or runs:
            if not run.has_ended:
                run.end("failed", error=failure_of(error))
        raise


def keep_run(folder: Location, name: str, run: dict[str, Any]) -> None:
    with suppress(OSError, InputError):
        save_run(folder, name, run)
        forget_old_runs(folder)
