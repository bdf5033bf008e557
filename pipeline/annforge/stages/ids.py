"""Users' own ids: stored in the order of their rows, once it is sure that none repeats."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Host
from ..runtime.plan import Plan, Stage
from ..storage.blocks import Blocks
from ..storage.sources import Source
from .job import Job

_AT_A_TIME = 2**21
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def id_stages(job: Job, ids: Source) -> Plan:
    """Equal ids hash to the same bucket, so no task needs them all."""
    spans, peak = job.blocks.spans(_AT_A_TIME), 48 * min(job.rows, _AT_A_TIME) + 2**22
    storing = Stage(
        "store ids",
        partial(_store, job, ids, spans),
        len(spans),
        peak + ids.chunk_bytes,
        "rechunk the ids",
        lambda found: {"lowest_id": min(found)[0], "highest_id": max(high for _, high in found)},
        on_device=False,
        scratch_bytes=8 * job.rows,
        local=not ids.shared,
    )
    checking = partial(_require_distinct, job, ids.name, len(spans))
    return [storing, Stage("check ids", checking, len(spans), peak, "", on_device=False)]


def _store(job: Job, source: Source, spans: Blocks, span: int) -> tuple[int, int]:
    start, stop = spans[span]
    given = source.read(start, stop)[:, 0]
    if len(bad := np.flatnonzero((given == -1) | (given > 2**63 - 1))):
        raise InputError(
            f"row {start + bad[0]} of {source.name} is {given[bad[0]]}; ids must fit in int64, "
            "and -1 stands for no result, so give that row another"
        )
    ids = given.astype(np.int64)
    job.arrays.write("ids", start, ids[:, None])
    buckets = ((ids.view(np.uint64) * _MIXER >> np.uint64(32)) % len(spans)).astype(np.int32)
    sizes = np.bincount(buckets, minlength=len(spans))
    job.scratch.save_parts(f"ids-{span}", sizes, ids=ids[np.argsort(buckets, kind="stable")])
    return int(ids.min()), int(ids.max())


def _require_distinct(job: Job, name: str, files: int, bucket: int) -> None:
    ids = np.empty(0, np.int64)
    for piece in job.scratch.pieces((f"ids-{span}" for span in range(files)), bucket, _AT_A_TIME):
        ids = np.sort(np.append(ids, job.scratch.gather(piece)["ids"]))
        _refuse(ids[1:][ids[1:] == ids[:-1]], f"in {name}")
    if not (len(ids) and job.base and job.base.manifest.rows):
        return
    known = job.base.manifest.statistics
    if ids[0] <= known["highest_id"] and known["lowest_id"] <= ids[-1]:
        for held in job.base.arrays.stream("ids"):
            nearest = ids[np.minimum(np.searchsorted(ids, held), len(ids) - 1)]
            _refuse(held[nearest == held], f"between {name} and {job.base.path}")


def _refuse(repeated: Host, where: str) -> None:
    if len(repeated):
        named = ", ".join(map(str, np.unique(repeated)[:5]))
        raise InputError(f"ids collide {where}, such as {named}; give each row its own id")
