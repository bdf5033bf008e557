"""Users' own ids: stored in the order of their rows, once it is sure that none repeats."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Host
from ..runtime.plan import Plan, Stage, from_summaries
from ..storage.blocks import Blocks
from ..storage.columns import INTEGER_IDS, STRING_IDS
from ..storage.costs import FREE, reads, writes
from ..storage.ids import LONGEST_ID, Ids, as_bytes, buckets_of
from ..storage.messages import Inbox
from ..storage.scratch import loading, saving
from ..storage.shuffle import Shuffle
from ..storage.sources import Source
from .job import Job
from .shuffle import receiving, sending
from .work import copying

_NUMBERS_AT_A_TIME, _STRINGS_AT_A_TIME = 2**21, 2**18
_USUAL_STRING_BYTES = 40


def form_of(ids: Source | None) -> str | None:
    return None if ids is None else "int64" if ids.dtype.kind in "iu" else "text"


def id_stages(job: Job, ids: Source) -> Plan:
    """Equal ids hash to the same bucket, so no task needs them all."""
    text = form_of(ids) == "text"
    spans = job.blocks.spans(_STRINGS_AT_A_TIME if text else _NUMBERS_AT_A_TIME)
    peak = (400 if text else 48) * min(job.rows, spans.size) + 2**22
    nbytes = job.rows * (_USUAL_STRING_BYTES if text else 8)
    by_bucket = Shuffle(job.scratch, "ids", len(spans), len(spans), nbytes)
    stored, handling = writes(nbytes, len(job.blocks)), copying(16 * nbytes)
    reading = Stage(
        "read ids",
        partial(_read, job, ids, spans, by_bucket),
        len(spans),
        peak + ids.chunk_bytes,
        "rechunk the ids",
        _longest if text else _range,
        on_device=False,
        scratch_bytes=nbytes * text,
        local=not ids.shared,
        cost=(reads(nbytes, len(spans)) if ids.place else FREE)
        + handling
        + (saving(nbytes, len(spans)) if text else stored),
    )
    check = partial(_require_distinct, job, ids.name, text, spans)
    checking = Stage.on_host("check ids", check, len(spans), peak, cost=handling)
    storing = Stage.on_host(
        "store ids",
        partial(_store_text, job, spans),
        len(spans),
        peak,
        cost=loading(nbytes, len(spans)) + stored,
        handed=[from_summaries(reading.name, lambda found: _longest(found)["longest_id"])],
        frees={job.scratch.folder / "strings": nbytes},
    )
    return [sending(reading, by_bucket), *receiving(checking, by_bucket), *[storing] * text]


def _range(found: list[list[int]]) -> dict[str, Any]:
    return {"lowest_id": min(low for low, _ in found), "highest_id": max(high for _, high in found)}


def _longest(found: list[list[int]]) -> dict[str, Any]:
    return {"longest_id": max(width for (width,) in found)}


def checked_ids(source: Source, start: int, stop: int) -> Host:
    given = source.read(start, stop)[:, 0]
    if form_of(source) == "text":
        ids = as_bytes(given)
        bad = np.flatnonzero(ids == b"")
        rule = f"a string id is 1 to {LONGEST_ID:,} bytes of UTF-8, with no NUL"
    else:
        ids, bad = given.astype(np.int64), np.flatnonzero((given == -1) | (given > 2**63 - 1))
        rule = "ids must fit in int64, and -1 stands for no result"
    if len(bad):
        value = given[bad[:1]].tolist()[0]
        shown = {-1: "-1 or null", "": "empty or null"}.get(value) if np.isscalar(value) else None
        shown = shown or repr(value)[:60]
        raise InputError(
            f"{source.where(start + bad[0])} is {shown}; {rule}, so give that row another"
        )
    return ids


def _read(job: Job, source: Source, spans: Blocks, by_bucket: Shuffle, span: int) -> list[int]:
    ids = checked_ids(source, *spans[span])
    by_bucket.send_rows(span, buckets_of(ids, len(spans)), {"ids": ids})
    if ids.dtype.kind == "S":
        job.scratch.save(f"strings-{span}", strings=ids)
        return [ids.itemsize]
    job.arrays.write(INTEGER_IDS, spans[span][0], ids[:, None])
    return [int(ids.min()), int(ids.max())]


def _require_distinct(
    job: Job, name: str, text: bool, spans: Blocks, bucket: int, inbox: Inbox
) -> None:
    ids = None
    for part in inbox.parts(spans.size, "rows"):  # repeats could make a bucket too large to hold
        by_writer = [message["ids"] for message in part]  # their widths may differ
        ids = np.sort(np.concatenate(by_writer if ids is None else [ids, *by_writer]))
        refuse_repeats(ids[1:][ids[1:] == ids[:-1]], f"in {name}")
    if ids is None:
        return
    if job.base and job.base.manifest.rows:
        statistics = job.base.manifest.statistics
        if text or (ids[0] <= statistics["highest_id"] and statistics["lowest_id"] <= ids[-1]):
            for old in Ids(job.base).stream():
                nearest = ids[np.minimum(np.searchsorted(ids, old), len(ids) - 1)]
                refuse_repeats(old[nearest == old], f"between {name} and {job.base.path}")


def _store_text(job: Job, spans: Blocks, span: int, width: int) -> None:
    strings = job.scratch.load(f"strings-{span}")["strings"].astype(f"S{width}")
    job.arrays.fill(STRING_IDS, spans[span][0], strings.view(np.uint8).reshape(-1, width))


def refuse_repeats(repeated: Host, where: str, other_remedy: str = "") -> None:
    if len(repeated):
        named = ", ".join(
            repr(each.decode() if isinstance(each, bytes) else each)
            for each in np.unique(repeated)[:5].tolist()
        )
        raise InputError(
            f"ids collide {where}, such as {named}; give each row its own id{other_remedy}"
        )
