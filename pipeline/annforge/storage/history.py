"""The last runs that wrote to an index or to a published folder.

Each run has a file of its own, so that two of them need no lock.
"""

from __future__ import annotations

import json
import re
import secrets
from datetime import UTC, datetime
from typing import Any

from .files import Location, finished_name, names_in, read_json, remove_files, write_file
from .requests import concurrently

HISTORY = ".annforge-history"
MOST_RUNS = 100
_NAME = re.compile(r"[0-9]{8}T[0-9]{12}-[0-9a-f]{8}\.json")


def now() -> str:
    return f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"


def new_name() -> str:
    """Later ones sort after it."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S%f}-{secrets.token_hex(4)}.json"


def save_run(folder: Location, name: str, run: dict[str, Any]) -> None:
    (folder / HISTORY).mkdir(exist_ok=True)
    write_file(folder / HISTORY / name, json.dumps(run, indent=1).encode(), sync="never")


def forget_old_runs(folder: Location) -> None:
    names = (name for name in names_in(folder / HISTORY) if _NAME.fullmatch(finished_name(name)))
    if old := sorted(names, key=finished_name)[:-MOST_RUNS]:
        remove_files(folder / HISTORY, old)


def runs_in(folder: Location) -> list[dict[str, Any]]:
    """The oldest first. One that is damaged is left out."""
    names = sorted(filter(_NAME.fullmatch, names_in(folder / HISTORY)))
    runs = concurrently(lambda name: read_json(folder / HISTORY / name), names, folder)
    return [run for run in runs if {"started", "outcome"} <= run.keys()]
