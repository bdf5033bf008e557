"""Interrupts one build in each of its stages in turn. Run as a script, it kills whole processes."""

import json
import os
import re
import signal
import sys
from collections import Counter
from pathlib import Path

import numpy as np

import annforge
from annforge.storage.journal import Journal
from tests.support import contents, digest, embeddings, exports_of, good_params

BASE, QUERIES = embeddings(2400, queries=20)
_FAISS_FORMS = {"ivf-rabitq": {"fast_scan": True, "quantizer": "hnsw"}, "cagra": {"storage": "sq8"}}


def build_in(folder, kind, gated=False, **where):
    """Over an older index, with own ids and every export; and perhaps a bad row and a gate."""
    rows = np.insert(BASE, 7, np.nan, axis=0) if gated else BASE
    where |= {"on_bad_row": "skip", "min_recall": 0.9} if gated else {}
    folder, more = Path(folder), {"partitioning_eta": 2} if kind == "scann" else {}
    targets = exports_of(kind, folder / "out")
    if kind in _FAISS_FORMS:
        targets["faiss"] = {"path": targets["faiss"], **_FAISS_FORMS[kind]}
    exports = {"exports": targets, "ids": range(5, 5 + len(rows))}
    return annforge.build(
        rows,
        folder / "index",
        good_params(kind, **more),
        shard_rows=600,
        overwrite=True,
        **exports,
        **where,
    )


def result_in(folder):
    index = annforge.open(Path(folder, "index"))
    exported = digest(Path(folder, "out"), skip=["annforge-export.json"])
    return contents(index), index.info()["statistics"], index.info()["search"], exported


def with_older_index(folder):
    return (
        annforge.build(BASE[:50], Path(folder, "index"), annforge.FlatParams()).search(QUERIES).ids
    )


def undisturbed(folder, kind, gated=False):
    """The result, and the names of the stages that led to it."""
    stages = set()
    with_older_index(folder)
    build_in(folder, kind, gated, progress=lambda stage, *_: stages.add(stage))
    return result_in(folder), stages


def still_answers(folder, older):
    index = annforge.open(Path(folder, "index"))
    return index.info()["rows"] == len(BASE) or (index.search(QUERIES).ids == older).all()


class Saboteur:
    """As a build's progress: acts once in the first stage that it has not yet struck.

    It spares the check of what earlier runs have finished, which writes nothing.
    """

    def __init__(self, struck, act, after=1):
        self.struck, self._act, self._after = struck, act, after

    def __call__(self, stage, done, total):
        if stage not in (*self.struck, "check files") and done >= min(self._after, total - 1):
            self.struck.append(stage)
            self._act(stage)


def log_finished_tasks(log):
    """Returns a function that counts how often the task that was done most often was done."""
    once = Journal.once

    def logged(journal, task, work):
        if (journal.folder / task).exists():
            return once(journal, task, work)
        summary = once(journal, task, work)
        with open(log, "a") as file:  # with no random number, which starting afresh would change
            file.write(f"{re.sub('-[0-9]{15}', '', str(journal.folder))}/{task}\n")
        return summary

    return logged, lambda: max(Counter(Path(log).read_text().splitlines()).values())


def _kill_in_each_stage(folder, kind, gated=False):
    expected, stages = undisturbed(folder / "calm", kind, gated)
    older, struck = with_older_index(folder / "rough"), folder / "struck"
    Journal.once, most_runs = log_finished_tasks(folder / "log")
    struck.touch()

    def die(stage):
        with struck.open("a") as file:
            file.write(stage + "\n")
        os.kill(os.getpid(), signal.SIGKILL)

    status, readable = 1, True
    while status:
        if (child := os.fork()) == 0:
            build_in(
                folder / "rough",
                kind,
                gated,
                progress=Saboteur(struck.read_text().splitlines(), die),
            )
            os._exit(0)
        status = os.waitpid(child, 0)[1]
        assert status in (0, signal.SIGKILL)
        readable &= bool(still_answers(folder / "rough", older))
    kills, same = struck.read_text().splitlines(), result_in(folder / "rough") == expected
    return {
        "same": same,
        "readable": readable,
        "most runs": most_runs(),
        "kills": sorted(kills),
        "stages": sorted(stages),
    }


if __name__ == "__main__":
    print(json.dumps(_kill_in_each_stage(Path(sys.argv[1]), *sys.argv[2:])))
