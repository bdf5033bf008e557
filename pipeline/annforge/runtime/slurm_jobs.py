"""Keeps a number of worker jobs in Slurm's queue, and tells what became of those that end."""

from __future__ import annotations

import re
import subprocess
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, notice

LOG_NAME = "annforge-{}"
_ENDED = re.compile(
    "BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|TIMEOUT|GONE"
)
_PASSING = re.compile("unable to contact|timed out|temporarily", re.IGNORECASE)
_SPARE_JOBS = 2  # that may end unseen in a row, beyond one for each worker
_LONGEST_PAUSE = _COMMAND_SECONDS = 60
_TAIL_BYTES, _TAIL_LINES = 4000, 12


class SlurmJobs:
    """Each worker has its job's id for a name. `scheduler` is in this process."""

    def __init__(
        self, script: str, count: int, scheduler: Any, logs: Path | None, keep_logs: bool
    ) -> None:
        self._script, self._count, self._scheduler = script, count, scheduler
        self._logs, self._keep_logs = logs, keep_logs
        self._states: dict[str, str] = {}  # of the jobs that have not ended
        self._joined: set[str] = set()
        self._unseen = 0  # jobs in a row that ended before their worker joined
        self._trouble = self._last_end = self._last_log = ""
        self._lock, self._over = threading.Lock(), threading.Event()

    @contextmanager
    def running(self) -> Iterator[None]:
        keeper = threading.Thread(target=self._keep_up, name="annforge-slurm", daemon=True)
        try:
            self._fill()
            if not self._states and not _PASSING.search(self._trouble):
                raise InputError(f"{self._trouble}; correct the cluster file")
            keeper.start()
            yield
        finally:
            self._over.set()
            with self._lock:
                self._look()  # so that no job's end goes untold
                self._cancel()

    def explain(self) -> str:
        states = Counter(self._states.copy().values())
        if not states and self._has_given_up:
            raise ChildProcessError(
                f"{self._unseen} Slurm jobs in a row ended before their workers joined; correct "
                f"the cluster file (its prologue or interface, say). The last: {self._last_end}"
            )
        listed = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
        return f"its Slurm jobs are: {listed or 'none'}" + (self._trouble and f" ({self._trouble})")

    @property
    def _has_given_up(self) -> bool:
        return self._unseen >= self._count + _SPARE_JOBS

    def _keep_up(self) -> None:
        """It asks Slurm less and less often while nothing changes."""
        pause, waited, present = 1.0, 0.0, set[str]()
        while not self._over.wait(0.25):
            before, present = present, set(map(str, self._scheduler.aliases.copy()))
            if present - self._joined:
                self._joined, self._unseen = self._joined | present, 0
            if before - present:
                pause = 1
            if (waited := waited + 0.25) >= pause:
                with self._lock:
                    states = self._states.copy()
                    self._look()
                    self._fill()
                pause = min(pause * 1.3, _LONGEST_PAUSE) if states == self._states else 1
                waited = 0

    def _look(self) -> None:
        if not self._states:
            return
        jobs = ",".join(self._states)
        listed = self._slurm(
            "squeue", "--noheader", "--states=all", "--format=%i %T %r", "-j", jobs
        )
        if listed is None and "invalid job id" not in self._trouble.lower():  # a lone, old one
            return
        found = dict(re.findall(r"(?m)^(\d+) (.*)$", listed or ""))
        for job in list(self._states):
            state, _, reason = found.get(job, "GONE").partition(" ")
            told = state.lower() + (f" ({reason})" if reason not in ("", "None") else "")
            if _ENDED.fullmatch(state):
                self._report_end(job, told)
                del self._states[job]
            else:
                self._states[job] = told

    def _fill(self) -> None:
        while len(self._states) < self._count and not (self._has_given_up or self._over.is_set()):
            before, said = self._trouble, self._slurm("sbatch", "--parsable", text=self._script)
            if not (job := re.search(r"(?m)^(?:Submitted batch job )?(\d+)", said or "")):
                if self._states and self._trouble != before:
                    notice(f"going on with {len(self._states)} Slurm jobs: {self._trouble}")
                return
            self._states[job[1]] = "pending"

    def _report_end(self, job: str, state: str) -> None:
        when = "" if job in self._joined else " before its worker joined"
        told = f"Slurm job {job} ended{when}: {state}"
        log = self._logs and self._logs / f"{LOG_NAME.format(job)}.err"
        tail = _tail(log) if log else ""
        if tail:
            self._last_end = f"{told}. Its log, {log}, ends:\n{tail}"
        else:
            self._last_end = f"{told}. It left no log here; set log_directory to a shared folder"
        pattern = re.sub(r"\d+", "", tail)  # many jobs die of one cause, at their own times
        notice(
            f"{told}. Its log is {log}" if tail and pattern == self._last_log else self._last_end
        )
        self._last_log = pattern
        self._unseen += job not in self._joined

    def _cancel(self) -> None:
        if self._states and self._slurm("scancel", "--quiet", *self._states) is None:
            notice(f"{self._trouble}; cancel the jobs {' '.join(self._states)}")
        if self._logs and not self._keep_logs:  # those of jobs that ended by themselves stay
            for job in self._states:
                with suppress(OSError):
                    (self._logs / f"{LOG_NAME.format(job)}.err").unlink()
        self._states.clear()

    def _slurm(self, *command: str, text: str = "") -> str | None:
        """What it prints, or None if it fails."""
        try:
            done = subprocess.run(
                command,
                input=text,
                capture_output=True,
                errors="replace",
                timeout=_COMMAND_SECONDS,
                start_new_session=True,  # Ctrl-C must not cost us the id of a job
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            self._trouble = f"{command[0]} fails: {error}"
            return None
        if done.returncode:
            self._trouble = f"{command[0]} fails: {' '.join(done.stderr.split())}"
            return None
        if self._trouble.startswith(command[0]):
            self._trouble = ""
        return done.stdout


def _tail(log: Path) -> str:
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - _TAIL_BYTES))
        lines = file.read().decode(errors="replace").splitlines()[-_TAIL_LINES:]
        return "\n".join("    " + "".join(filter(str.isprintable, line)) for line in lines)
    return ""
