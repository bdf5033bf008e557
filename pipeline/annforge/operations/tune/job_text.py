"""The job file that a tuning writes."""

from __future__ import annotations

import json
import os

from ...storage.sources import Source
from .candidates import Candidate, summary
from .options import TuneOptions

MARK = "# Written by annforge tune."


def job_text(
    best: Candidate,
    tried: list[Candidate],
    reason: str,
    source: Source,
    name: str,
    options: TuneOptions,
) -> str:
    ids = options.ids and (
        os.path.abspath(options.ids) if os.path.isfile(options.ids) else options.ids
    )
    keys = {
        "kind": best.kind,
        "source": str(source.path),
        "array": options.array,
        "ids": ids,
        "on_bad_row": options.on_bad_row,
        "index": f"{name.removesuffix('.toml')}-index",
        "metric": options.metric,
        **best.params,
        "min_recall": options.recall,
        **{
            f"evaluate.{key}": value
            for key, value in {"k": options.k, "queries": options.queries, **best.search}.items()
        },
    }
    notes = [
        f"{reason}.",
        *map(summary, tried),
        "The build finds and stores the search setting that meets min_recall.",
    ]
    lines = [MARK, *(f"# {' '.join(note.split())}" for note in notes), ""]
    lines += [
        f"{key} = {json.dumps(value, ensure_ascii=False)}"
        for key, value in keys.items()
        if value is not None
    ]
    return "\n".join(lines).replace("\x7f", "\\u007f") + "\n"
