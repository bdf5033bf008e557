"""Lock, stage, commit: how every index, export and published version is written.

A job takes the folder's lease, works in workspaces that no reader looks at, and then makes its
result visible in one step. If it dies first, the next job with the same key resumes its work.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from ..errors import InputError, LowRecallError
from .durable import SyncError
from .files import Location, can_rename, exists, remove_if_empty
from .leases import exclusive
from .workspaces import Workspace, random_number, remove_workspaces, workspaces_in

_WORTH_KEEPING_SECONDS = 60  # of work, when a job then fails on bad input


class Transaction(ExitStack):
    """A `with` block in which a job changes `target`. The lease is taken when it is first needed.

    Subclasses say how to repair what a killed job left, and what to remove at the end.
    """

    def __init__(self, target: Location, lease_folder: Location, scratch: Location) -> None:
        super().__init__()
        self.target, self._lease_folder, self._scratch = target, lease_folder, scratch
        self._confirm: Callable[[], None] | None = None
        self._opened: list[Workspace] = []
        self._began, self._resumed = time.monotonic(), False

    def lock(self) -> None:
        """Takes the lease, or makes sure that it still holds."""
        if self._confirm:
            self._confirm()
            return
        with ExitStack() as attempt:  # if the target is refused, the lease is given back at once
            if can_rename(self.target) and not (
                self._lease_folder == self.target and exists(self.target)
            ):
                attempt.callback(remove_if_empty, self._lease_folder)
            self._lease_folder.mkdir(parents=True, exist_ok=True)
            confirm = attempt.enter_context(exclusive(self._lease_folder, self.target))
            self._recover()
            self.push(attempt.pop_all())
        self._confirm, self._began = confirm, time.monotonic()
        self.push(self._end)

    def try_lock(self) -> bool:
        """Takes the lease unless another job has it, or the target cannot be written."""
        if not self._confirm:
            with suppress(InputError, OSError):
                self.lock()
        return bool(self._confirm)

    def workspace(self, step: str, key: str, **conditions: Any) -> Workspace:
        """Resumes a step's unfinished work if it can, and otherwise starts that step afresh."""
        self.lock()
        conditions["step"] = step
        found = {each: each.conditions for each in workspaces_in(self._scratch)}
        same = [each for each in found if (each.key, found[each]) == (key, conditions)]
        workspace = same[0] if same else Workspace(self._scratch, key, random_number())
        self._opened.append(workspace)
        if same:
            self._resumed = True
        else:
            self._tidy(keep=[each for each in found if found[each].get("step") != step])
            workspace.journal.begin(conditions=conditions)
        return workspace

    @contextmanager
    def committing(self, workspace: Workspace) -> Iterator[None]:
        """Wraps the step that makes a workspace's result visible, and then removes it."""
        self.lock()
        with workspace.journal.forgetting_if(SyncError):
            yield
        self.lock()
        self._tidy(keep=[each for each in self._opened if each != workspace])

    def _recover(self) -> None:
        """Runs once the lease is held, and raises if the target may not be written."""

    def _tidy(self, keep: list[Workspace]) -> None:
        remove_workspaces(self._scratch, but=keep)

    def _close(self) -> None:
        """Runs at the end, unless the job's work is kept to be resumed."""
        self._tidy(keep=[])

    def _end(self, _: Any, error: BaseException | None, __: Any) -> None:
        costly = self._resumed or time.monotonic() - self._began > _WORTH_KEEPING_SECONDS
        refused = isinstance(error, InputError)
        if error is None or isinstance(error, LowRecallError) or (refused and not costly):
            self.lock()
            self._close()
        elif refused or (isinstance(error, OSError) and can_rename(self.target)):
            self.lock()  # which names the cause, if the folder was taken away
