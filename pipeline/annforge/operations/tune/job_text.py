"""The job file that a tuning writes."""

from __future__ import annotations

import json
import os
from typing import Any, NamedTuple

from ...storage.sources import Source
from .options import TuneOptions

MARK = "# Written by annforge tune."


class Choice(NamedTuple):
    kind: str
    params: dict[str, Any]
    search: dict[str, Any]
    reason: str
    tried: list[str]  # a line for each candidate
    export: dict[str, Any] | None = None  # its "format" and its "options"
    candidates: list[dict[str, Any]] | None = None  # for a server: those lines' figures


def job_text(best: Choice, source: Source, name: str, options: TuneOptions) -> str:
    stem, exporting = name.removesuffix(".toml"), {}
    if best.export:
        format = best.export["format"]
        table = {"path": f"{stem}-{format}", **best.export["options"]}
        exporting = {f"export.{format}.{key}": value for key, value in table.items()}
    ids = options.ids and (
        os.path.abspath(options.ids) if os.path.isfile(options.ids) else options.ids
    )
    keys = {
        "kind": best.kind,
        "source": str(source.path),
        "array": options.array,
        "ids": ids,
        "on_bad_row": options.on_bad_row,
        "index": f"{stem}-index",
        "metric": options.metric,
        **best.params,
        "min_recall": options.recall,
        **{
            f"evaluate.{key}": value
            for key, value in {"k": options.k, "queries": options.queries, **best.search}.items()
        },
        **exporting,
    }
    notes = [
        f"{best.reason}.",
        *best.tried,
        "The build finds and stores the search setting that meets min_recall.",
    ]
    lines = [MARK, *(f"# {' '.join(note.splitlines())}" for note in notes), ""]
    lines += [
        f"{key} = {json.dumps(value, ensure_ascii=False)}"
        for key, value in keys.items()
        if value is not None
    ]
    return "\n".join(lines).replace("\x7f", "\\u007f") + "\n"
