"""A whole job in a process of its own, watched from outside: its stages, memory and disk."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import psutil

import annforge
from annforge.indexes import kind_named

from .measure import WHERE

_PLANNED = ("exports", "ids", "min_recall", "shard_rows", "workers", "memory")
# Prints when each stage starts and ends, and then the job's report.
_SCRIPT = """
import json, sys, time, annforge
from annforge.indexes import kind_named
from annforge.operations.index import report_of
kind, source, index, params, options = json.loads(sys.argv[1])
def tell(stage, done, total):
    if done in (0, total):
        print(json.dumps([stage, done == total, time.monotonic()]), flush=True)
built = annforge.build(source, index, kind_named(kind).params(**params), progress=tell, **options)
print(json.dumps(report_of(built), default=str))
"""


class Span(NamedTuple):
    stage: str  # without the setting that a search of the gate tries
    began: float  # by time.monotonic
    ended: float
    worker_bytes: int  # the most that one worker held


@dataclass
class WatchedJob:
    """The arguments of `annforge.build`, and then what happened."""

    kind: str
    source: Any
    index: Any
    params: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    began: float = 0
    ended: float = 0
    report: dict = field(default_factory=dict)

    def plan(self, **more):
        known = {name: value for name, value in self.options.items() if name in _PLANNED}
        params = kind_named(self.kind).params(**self.params)
        return annforge.plan(str(self.source), params, **known, **more)

    def run(self):
        """Gives each stage as it ends."""
        given = self.kind, self.source, self.index, self.params, WHERE | self.options
        command = [sys.executable, "-c", _SCRIPT, json.dumps(given, default=str)]
        self.began, starts = time.monotonic(), {}
        with (
            subprocess.Popen(command, stdout=subprocess.PIPE) as process,
            sampled(lambda: _largest_child(process.pid)) as memory,
        ):
            for told in map(json.loads, process.stdout):
                if isinstance(told, dict):
                    self.report, self.ended = told, time.monotonic()
                    continue
                stage, is_over, now = told
                starts.setdefault(stage, now)
                if is_over:
                    began = starts.pop(stage)
                    yield Span(stage.partition(",")[0], began, now, memory.peak(began))
        if process.returncode:
            raise RuntimeError(f"the {self.kind} job exited with {process.returncode}")

    @property
    def seconds(self):
        return self.ended - self.began


class Samples(list):
    """Times and values."""

    def peak(self, began=0, ended=float("inf")):
        """The last sample before the period counts too, in case the period is short."""
        before = [value for at, value in self if at < began][-1:]
        return max([0, *before, *(value for at, value in self if began <= at <= ended)])


@contextmanager
def sampled(measure):
    """Measures again and again on a thread, which takes at most a 50th of a core."""
    samples, over = Samples(), threading.Event()

    def sample():
        pause = 0
        while not over.wait(pause):
            before = time.thread_time()
            samples.append((time.monotonic(), measure()))
            pause = max(0.05, 50 * (time.thread_time() - before))

    (thread := threading.Thread(target=sample, daemon=True)).start()
    try:
        yield samples
    finally:
        over.set()
        thread.join()


def disk_bytes(folder):
    """Of all the files in and below a folder, which may change meanwhile."""
    total = 0
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):
                is_folder = entry.is_dir(follow_symlinks=False)
                total += disk_bytes(entry.path) if is_folder else 512 * entry.stat().st_blocks
    return total


def _largest_child(pid):
    sizes = [0]
    with suppress(psutil.Error):
        sizes += (each.memory_info().rss for each in psutil.Process(pid).children(recursive=True))
    return max(sizes)
