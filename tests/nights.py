"""A job of two builds under one pointer, and a reader that loads them while it changes."""

import json
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import annforge
from annforge.storage.files import location_of
from tests.support import embeddings

BASE = embeddings(1200)[0]
JOB = """
source = "today.npy"
overwrite = true
min_recall = 0.9
publish.path = "{path}"

[[build]]
kind = "flat"
index = "exact"
publish.formats = ["faiss"]

[[build]]
kind = "ivf-flat"
index = "lists"
n_lists = 8
publish.formats = ["faiss"]
publish.keep_index = true
"""


def night(rows, path="served", job=JOB):
    np.save("today.npy", BASE[:rows])
    Path("job.toml").write_text(job.replace("{path}", str(path)))
    return annforge.run("job.toml")["builds"][0]["published"]


def rows_served(path):
    """Of each build, as a server would load them: it follows `current` once."""
    if isinstance(path := location_of(path), Path):
        version = (path / "current").resolve()
    else:
        version = location_of(json.loads((path / "current.json").read_bytes())["path"])
    files = [(version / name / "faiss" / "index.faiss").read_bytes() for name in ("exact", "lists")]
    return {int.from_bytes(each[8:16], "little") for each in files}


def a_reader_sees_whole_versions(path):
    night(300, path)
    with _reading(path) as (seen, caught_up):
        for step in (
            lambda: night(400, path),
            lambda: annforge.rollback(path),
            lambda: night(500, path),
        ):
            caught_up()
            step()
        caught_up()
    assert [each for at, each in enumerate(seen) if seen[at - 1 : at] != [each]] == [
        {300}, {400}, {300}, {500},
    ]  # fmt: skip


@contextmanager
def _reading(path):
    seen, over, loaded = [], threading.Event(), threading.Event()

    def read():
        while not over.is_set():
            try:
                seen.append(rows_served(path))
            except Exception as error:
                seen.append(error)
            loaded.set()

    def caught_up():
        for _ in range(2):  # the first load may have begun earlier
            loaded.clear()
            assert loaded.wait(60)

    (reader := threading.Thread(target=read)).start()
    try:
        yield seen, caught_up
    finally:
        over.set()
        reader.join()
