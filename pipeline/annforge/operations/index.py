"""An open index of any kind: its description, its search, and its recall."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..runtime.budget import budget_within, format_bytes
from ..storage.files import PathLike, for_users, free_file
from ..storage.history import runs_in
from ..storage.index import StoredIndex
from .filters import Filter
from .originals import as_sources
from .queries import open_queries
from .recall.evaluator import evaluating_here
from .recall.stages import Evaluation
from .report import MARK, Measured, write_report
from .session import Request, SearchResult, SearchSession


class Index:
    """Made by `annforge.open` and `annforge.build`. Data is loaded by the first search."""

    def __init__(
        self,
        stored: StoredIndex,
        source: Any,
        memory: int | str | None,
        device: str,
        report: dict[str, Any] | None = None,
    ) -> None:
        self._stored, self._report = stored, report or {}
        self._session = SearchSession(stored, as_sources(source), budget_within(memory), device)

    def __repr__(self) -> str:
        manifest = self._stored.manifest
        facts = [manifest.metric, format_bytes(self._stored.arrays.nbytes)]
        facts += [f"{name}={value}" for name, value in manifest.search.items()]
        shape = f"{manifest.rows:,} x {manifest.dim} {manifest.dtype}"
        return f"<{manifest.kind} index of {shape} ({', '.join(facts)}) at {self.path}>"

    def __len__(self) -> int:
        return self._stored.manifest.rows

    def __bool__(self) -> bool:
        """True even with no rows, so that `if index:` asks whether there is one."""
        return True

    @property
    def path(self) -> Path | str:
        """A `Path`, or the text of a URL."""
        return for_users(self._stored.path)

    def info(self, *, history: bool = False) -> dict[str, Any]:
        """The manifest, with the index's path and its size in bytes; and if wanted, its runs."""
        return describe(self._stored) | ({"history": runs_in(self._stored.path)} if history else {})

    def search(
        self,
        queries: Any,
        k: int = 10,
        *,
        filter: Any = None,
        where: str | None = None,
        **settings: Any,
    ) -> SearchResult:
        """The k best rows for each query. docs/parameters.md has each kind's settings.

        `filter` is a boolean mask, a bitset of uint32 words, or a list of ids. `where` is a
        condition on the attributes, such as "price < 10 AND shop = 'a'".
        """
        request = Request.checked(self._stored, k, Filter(filter, where), settings)
        source = open_queries(self._stored.manifest, queries)
        return self._session.search(source, 0, source.rows, request)

    def evaluate(
        self,
        queries: Any = None,
        k: int = 10,
        *,
        filter: Any = None,
        where: str | None = None,
        ground_truth: Any = None,
        report: PathLike | None = None,
        curve: bool = True,
        **settings: Any,
    ) -> dict[str, Any]:
        """Recall at k against exact search. A row that ties with a true neighbour counts as one.

        Without queries, some rows stand in for them, and finding the row itself does not count.
        `ground_truth` has each query's true ids, best first. `report` is an HTML file to write.
        `curve` also measures a range of `search_width` or `n_probes`.
        """
        evaluation = Evaluation(queries, k, filter, ground_truth, report, settings, where)
        page = None if report is None else free_file(report, MARK)
        with evaluating_here(self._session, evaluation) as evaluator:
            result = evaluator.run() | {"curve": evaluator.curve(curve)}
            if page:
                measured = Measured(self._stored, evaluator.asked | result, {})
                result["report"] = write_report(page, measured, evaluator.runner)
            return result


def describe(index: StoredIndex) -> dict[str, Any]:
    return {
        "path": str(index.path),
        "format_version": index.format_version,
        "metric": index.manifest.metric,
        "bytes": index.arrays.nbytes,
        **asdict(index.manifest),
        "sources": [
            {key: value for key, value in source.items() if key != "contents"}
            for source in index.manifest.sources
        ],
    }


def session_of(index: Index) -> SearchSession:
    return index._session


def report_of(index: Index) -> dict[str, Any]:
    """What the job that wrote the index reported: its description, recall and exports."""
    return index._report
