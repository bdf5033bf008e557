"""The real engine, in a subprocess, since a bad file can crash it and its Python may differ."""

from __future__ import annotations

import json
import subprocess
import tempfile
from functools import cached_property
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...indexes.kind import SearchContext, Searcher, Values
from ...kernels.arrays import Array, Host, TopK
from ...stages.bitset import Bitset
from ...storage.ids import Ids

MODULES = {
    "diskann": "diskannpy",
    "diskann-ssd": "diskannpy",
}  # the others have their format's name
HOLD_IDS = "faiss", "hnswlib"  # their files have integer ids in place of row numbers


def has_engine(python: str, format: str) -> bool:
    check = "import importlib.util, sys; sys.exit(not importlib.util.find_spec(sys.argv[1]))"
    try:
        command = [python, "-c", check, MODULES.get(format, format)]
        return subprocess.run(command, capture_output=True, cwd="/").returncode == 0
    except OSError:
        return False


class RealSearcher(Searcher[Values]):
    """It starts the engine for each search, and leaves the costs infinite."""

    def __init__(self, python: str, format: str, folder: Path, context: SearchContext) -> None:
        super().__init__(context)
        self._python, self._format, self._folder = python, format, folder

    def search(self, queries: Array, k: int, settings: Values, allowed: Bitset | None) -> TopK:
        request = {"format": self._format, "module": MODULES.get(self._format, self._format)}
        request |= {"folder": str(self._folder), "metric": self._manifest.metric}
        with tempfile.TemporaryDirectory(prefix="annforge-") as folder:
            files = [Path(folder, name) for name in ("request.json", "queries.npy", "out.npy")]
            count = min(k, self._manifest.rows)
            files[0].write_text(json.dumps(request | {"k": count, "settings": settings}))
            np.save(files[1], self._kernels.get(queries))
            # Run as a file, it would find this folder's faiss.py and scann.py before the engines.
            script = Path(__file__).with_name("ask.py").read_text(encoding="utf-8")
            ran = subprocess.run(
                [self._python, "-c", script, *files], capture_output=True, cwd=folder
            )
            if ran.returncode:
                last = (ran.stderr.decode(errors="replace").strip().splitlines() or [""])[-1]
                raise InputError(
                    f"{request['module']} could not search {self._folder} (status "
                    f"{ran.returncode}: {last}); verify the export, or leave --engine out"
                )
            labels = np.load(files[2])
        best = TopK.empty(np, len(labels), k)
        best.ids[:, :count] = self._rows_of(labels)
        return TopK(*map(self._kernels.put, best))

    def search_from_rows(
        self, rows: Array, queries: Array, k: int, settings: Values, allowed: Bitset | None
    ) -> TopK:
        if "graph_degree" in self._manifest.params:
            raise InputError("an engine finds a graph's own rows too easily; give --queries")
        return self.search(queries, k, settings, allowed)

    def _rows_of(self, labels: Host) -> Host:
        if self._format not in HOLD_IDS or self._manifest.ids == "text":
            return labels
        ids, order = self._ids
        rows = order[ids.searchsorted(labels, sorter=order).clip(max=len(ids) - 1)]
        return np.where(ids[rows] == labels, rows, -1)

    @cached_property
    def _ids(self) -> tuple[Host, Host]:
        ids = Ids(self._context.index).read(0, self._manifest.rows)
        return ids, ids.argsort()
