"""The verbs, as functions. docs/usage.md is their manual.

Those that run a job take `client`, `cluster`, `workers`, `memory` and `device` to say where, and
`worker_timeout` for how long to wait for workers. They call `progress(stage, done, total)`
as tasks end.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import numpy as np

from .errors import InputError
from .exports.exporter import Exporter
from .indexes.kind import Params
from .jobs.files import read_job
from .jobs.plan import run_export, run_jobs
from .jobs.planned import plan_job_file
from .jobs.spec import JobSpec, Target
from .jobs.versions import describe_version, describe_versions, roll_back
from .operations import tune as tuning
from .operations.changes.build import new_index
from .operations.changes.delete import reduced_index
from .operations.changes.extend import extended_index
from .operations.changes.merge import merged_index
from .operations.changes.options import BuildOptions, ExtendOptions, WriteOptions
from .operations.changes.sync import synced_index
from .operations.exported import Exported
from .operations.filters import Filter
from .operations.index import Index, session_of
from .operations.ingest import Ingester, IngestOptions
from .operations.originals import as_sources
from .operations.planning import PlanOptions, describe_plan
from .operations.planning.kinds import compare_kinds
from .operations.recall.gate import Gate
from .operations.recall.stages import Evaluation
from .operations.search import search_in_batches
from .operations.session import SearchResult
from .operations.verify import verify as verify_path
from .operations.verify import what_is
from .runtime.budget import budget_within
from .runtime.cluster import DeviceChoice, DoctorOptions, Resources, start
from .runtime.notebook import or_notebook_bars
from .runtime.plan import Progress
from .runtime.runner import Runner, ThreadRunner
from .storage.files import Location, PathLike, location_of
from .storage.index import open_index
from .storage.versions import followed

Exports = Mapping[str, PathLike | Mapping[str, Any]]
Attributes = str | Sequence[str] | Mapping[str, Any]


def build(
    source: Any,
    index: PathLike,
    params: Params,
    *,
    exports: Exports | None = None,
    array: str | None = None,
    ids: Any = None,
    on_bad_row: str = "fail",
    attributes: Attributes | None = None,
    where: str | None = None,
    latest_by: str | None = None,
    split: int | None = None,
    partition_by: str | None = None,
    min_recall: float | None = None,
    seed: int = 0,
    shard_rows: int | None = None,
    overwrite: bool = False,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    worker_timeout: float | str | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Index:
    """Build an index from files (see docs/sources.md), or from an array or a DataFrame.

    `exports` maps a format to its folder, or to its options with the folder under "path".
    `attributes` names columns of the source, or maps names to a value for each row.
    """
    options = BuildOptions(
        array=array,
        ids=ids,
        on_bad_row=on_bad_row,
        attributes=attributes,
        where=where,
        latest_by=latest_by,
        split=split,
        partition_by=partition_by,
        seed=seed,
        shard_rows=shard_rows,
        overwrite=overwrite,
    )
    resources = _resources(cluster, workers, memory, worker_timeout, device)
    job = JobSpec.of(new_index(source, index, params, options), exports, min_recall)
    return _written(job, [], resources, client, progress)


def extend(
    index: Index | PathLike,
    source: Any,
    *,
    exports: Exports | None = None,
    array: str | None = None,
    ids: Any = None,
    on_bad_row: str = "fail",
    attributes: Attributes | None = None,
    upsert: bool = False,
    min_recall: float | None = None,
    shard_rows: int | None = None,
    overwrite: bool = False,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    worker_timeout: float | str | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Index:
    """Add a source's rows to an index, and return it opened anew. `overwrite` is for exports."""
    options = ExtendOptions(
        array=array,
        ids=ids,
        on_bad_row=on_bad_row,
        attributes=attributes,
        upsert=upsert,
        shard_rows=shard_rows,
        overwrite=overwrite,
    )
    resources = _resources(cluster, workers, memory, worker_timeout, device)
    job = JobSpec.of(extended_index(_path(index), source, options), exports, min_recall)
    return _written(job, [index], resources, client, progress)


def sync(
    index: Index | PathLike,
    source: Any,
    *,
    exports: Exports | None = None,
    array: str | None = None,
    ids: Any = None,
    on_bad_row: str | None = None,
    attributes: Attributes | None = None,
    where: str | None = None,
    latest_by: str | None = None,
    min_recall: float | None = None,
    shard_rows: int | None = None,
    overwrite: bool = False,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    worker_timeout: float | str | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Index:
    """Make an index match its source as that is now, and return it opened anew.

    An option that is None stays as the index remembers it. "" drops `where` or `latest_by`.
    """
    options = {"array": array, "ids": ids, "on_bad_row": on_bad_row, "attributes": attributes}
    options |= {
        "where": where,
        "latest_by": latest_by,
        "shard_rows": shard_rows,
        "overwrite": overwrite,
    }
    given = {name: value for name, value in options.items() if value is not None}
    resources = _resources(cluster, workers, memory, worker_timeout, device)
    job = JobSpec.of(synced_index(_path(index), source, given), exports, min_recall)
    return _written(job, [], resources, client, progress)


def delete(
    index: Index | PathLike,
    ids: Any = None,
    *,
    where: str | None = None,
    exports: Exports | None = None,
    min_recall: float | None = None,
    shard_rows: int | None = None,
    overwrite: bool = False,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    worker_timeout: float | str | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Index:
    """Remove the rows that have these ids, or that meet a condition, and return the index anew."""
    options = WriteOptions(shard_rows=shard_rows, overwrite=overwrite)
    resources = _resources(cluster, workers, memory, worker_timeout, device)
    job = JobSpec.of(reduced_index(_path(index), ids, where, options), exports, min_recall)
    return _written(job, [index], resources, client, progress)


def merge(
    out: PathLike,
    indexes: Sequence[Index | PathLike],
    *,
    exports: Exports | None = None,
    shard_rows: int | None = None,
    overwrite: bool = False,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    worker_timeout: float | str | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Index:
    """Make one index of several, whose rows follow each other in the order given."""
    if not isinstance(indexes, list | tuple):
        raise InputError(f"indexes cannot be {indexes!r}; give a list of indexes or their paths")
    options = WriteOptions(shard_rows=shard_rows, overwrite=overwrite)
    resources = _resources(cluster, workers, memory, worker_timeout, device)
    inputs = [(_path(index), _sources_of(index)) for index in indexes]
    job = JobSpec.of(merged_index(out, inputs, options), exports)
    return _written(job, indexes, resources, client, progress)


def export(
    index: Index | PathLike,
    format: str,
    directory: PathLike,
    *,
    min_recall: float | None = None,
    queries: Any = None,
    overwrite: bool = False,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    worker_timeout: float | str | None = None,
    device: str = "auto",
    progress: Progress | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Write an index in a serving engine's format, and say how to open it there.

    With `min_recall` or `queries`, it first measures the recall that the engine will serve.
    """
    resources = _resources(cluster, workers, memory, worker_timeout, device)
    stored, target = open_index(_place(index)), Target(min_recall=min_recall).min_recall
    exporter = Exporter.of(format, {**options, "path": directory}, stored.path, overwrite)
    exporter.check(stored.manifest)
    gate = Gate(Evaluation(queries), target, []) if target or queries is not None else None
    with start(resources, client, progress) as runner:
        return run_export(exporter, stored, _sources_of(index), gate, runner)


def open(
    index: PathLike, *, source: Any = None, memory: int | str | None = None, device: str = "auto"
) -> Index:
    """Open a stored index. `source` gives the original vectors, if it needs them and they moved."""
    return Index(open_index(_place(index)), source, memory, DeviceChoice(device=device).device)


def search(
    index: Index | PathLike,
    queries: Any,
    k: int = 10,
    *,
    filter: Any = None,
    where: str | None = None,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    worker_timeout: float | str | None = None,
    device: str = "auto",
    progress: Progress | None = None,
    **settings: Any,
) -> SearchResult:
    """`Index.search`, given an index or its path. With workers, or many queries, it is a job."""
    resources = _resources(cluster, workers, memory, worker_timeout, device)
    session, place = session_of(_opened(index)), (resources, client, progress)
    _, batches = search_in_batches(session, queries, k, Filter(filter, where), settings, *place)
    return SearchResult(*map(np.concatenate, zip(*batches, strict=True)))


def evaluate(
    index: Index | PathLike,
    queries: Any = None,
    k: int = 10,
    *,
    curve: bool = True,
    engine: bool | str = False,
    made_from: PathLike | None = None,
    source: Any = None,
    memory: int | str | None = None,
    device: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """`Index.evaluate`, given an index or its path; or the same for the folder of an export.

    An export takes its engine's settings. `engine` asks the real engine: True in this Python, or
    else the path of one that has it. `made_from` is the export's index, if that has moved.
    """
    opening = {
        "source": source,
        "memory": memory,
        "device": DeviceChoice(device=device or "auto").device,
    }
    what = "index" if isinstance(index, Index) else what_is(_place(index))
    if what == "export":
        origin, budget = _place(made_from) if made_from else None, budget_within(memory)
        evaluation = Evaluation.of(queries=queries, k=k, **settings)
        how = origin, as_sources(source), budget, opening["device"], or_notebook_bars(None)
        return Exported.open(_place(index)).evaluate(evaluation, curve, engine, *how)
    if what != "index":
        raise InputError(
            f"{_place(index)} is a {what}; give one of its exports, such as current/faiss"
        )
    if engine or made_from:
        raise InputError("--engine and --made-from are for an export; give an export's folder")
    is_open = isinstance(index, Index) and all(each is None for each in (source, memory, device))
    opened = _opened(index) if is_open else open(_path(index), **opening)
    return opened.evaluate(queries, k, curve=curve, **settings)


def info(index: Index | PathLike, *, history: bool = False) -> dict[str, Any]:
    """`Index.info`, given an index or its path; or the like for what a job exports or publishes."""
    what = "index" if isinstance(index, Index) else what_is(_place(index))
    if what == "index":
        return _opened(index).info(history=history)
    if what == "published folder":
        return versions(_path(index))
    if history:
        raise InputError(f"{_place(index)} keeps no history; ask its index or its published folder")
    return (
        Exported.open(_place(index)).describe()
        if what == "export"
        else describe_version(_place(index))
    )


def versions(published: PathLike) -> dict[str, Any]:
    """The versions in a job's `publish.path`, the number of the current one, and the last runs."""
    return describe_versions(location_of(published))


def rollback(
    published: PathLike,
    to: int | None = None,
    *,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    worker_timeout: float | str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Verify a version and make it current. Default: the one that was current before this one."""
    resources = _resources(cluster, workers, memory, worker_timeout, "cpu")
    with _checking(resources, client, progress) as runner:
        return roll_back(location_of(published), to, runner)


def run(
    job: PathLike,
    *,
    overwrite: bool = False,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    worker_timeout: float | str | None = None,
    device: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run a TOML job file. What is given here overrides the file."""
    builds, in_file = read_job(job, overwrite)
    chosen = in_file.model_dump()
    if any(each is not None for each in (client, cluster, workers)):
        chosen.update(cluster=cluster, workers=workers)
    given = {"memory": memory, "worker_timeout": worker_timeout, "device": device}
    chosen.update({name: value for name, value in given.items() if value is not None})
    return {"builds": run_jobs(builds, Resources(**chosen), client, progress)}


def plan(
    source: Any,
    params: Params | Literal["auto"] | None = None,
    *,
    exports: Exports | Sequence[str] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """What a job would do, need and cost. `source` may be None, with `shape=(rows, dimensions)`.

    `exports` is as for `build`, but needs no folders, and may be a list of formats.
    Without `params`, `source` is a job file, and the answer has a plan for each of its "builds".
    With "auto", and perhaps a `metric`, the answer compares the "kinds".
    """
    if isinstance(params, str):
        if params != "auto":
            raise InputError(f"params cannot be {params!r}; pass 'auto', or such as CagraParams()")
        return compare_kinds(source, exports, options.pop("metric", "l2"), PlanOptions(**options))
    if params is None:
        return {"builds": plan_job_file(source, exports, PlanOptions(**options))}
    return describe_plan(source, params, exports, PlanOptions(**options))


def tune(
    kind: str, source: PathLike, out: PathLike, *, progress: Progress | None = None, **options: Any
) -> dict[str, Any]:
    """Write a job file for a `recall` target, from trials on a sample. `kind` may be "auto"."""
    return tuning.tune(kind, source, out, tuning.TuneOptions(**options), or_notebook_bars(progress))


def ingest(
    source: Any,
    destination: PathLike,
    *,
    array: str | None = None,
    ids: Any = None,
    overwrite: bool = False,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    worker_timeout: float | str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Rewrite any source as a Zarr group with the arrays "vectors" and, if given, "ids"."""
    options = IngestOptions(array=array, ids=ids, overwrite=overwrite)
    resources = _resources(cluster, workers, memory, worker_timeout, "cpu")
    ingester = Ingester(source, destination, options)
    with start(resources, client, progress) as runner:
        return ingester.run(runner)


def verify(
    path: Index | PathLike,
    *,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    worker_timeout: float | str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Check an index, an export, a version or a published folder.

    "ok" says if it is whole, and "problems" what is not.
    """
    resources = _resources(cluster, workers, memory, worker_timeout, "cpu")
    with _checking(resources, client, progress) as runner:
        return verify_path(_place(path), runner)


def doctor(
    *, device: str = "auto", rows: int | None = None, progress: Progress | None = None
) -> dict[str, Any]:
    """Describe this machine, and check and time the kernels on each device.

    "ok" says if all checks passed.
    """
    from .diagnostics import examine

    options = DoctorOptions(device=device, rows=rows)
    return examine(options.device, options.rows, build, progress)


def _resources(cluster: Any, workers: Any, memory: Any, timeout: Any, device: Any) -> Resources:
    return Resources(
        cluster=cluster, workers=workers, memory=memory, worker_timeout=timeout, device=device
    )


def _checking(
    resources: Resources, client: Any, progress: Progress | None
) -> AbstractContextManager[Runner]:
    """Files are checked in this process unless told otherwise, even beside a default client."""
    if (client, resources.cluster, resources.workers, resources.worker_timeout) != (None,) * 4:
        return start(resources, client, progress)
    return nullcontext(ThreadRunner(budget_within(resources.memory), or_notebook_bars(progress)))


def _place(path: Index | PathLike) -> Location:
    """Of something to read, which may be named through a published folder's `current`."""
    return followed(location_of(_path(path)))


def _opened(index: Index | PathLike) -> Index:
    return index if isinstance(index, Index) else open(index)


def _path(index: Index | PathLike) -> PathLike:
    return index.path if isinstance(index, Index) else index


def _sources_of(index: Index | PathLike) -> Sequence[Any]:
    return session_of(index).sources if isinstance(index, Index) else []


def _written(
    job: JobSpec,
    inputs: Sequence[Index | PathLike],
    resources: Resources,
    client: Any,
    progress: Progress | None,
) -> Index:
    """The result, which keeps hold of those of its sources that have no path."""
    (report,) = run_jobs([job], resources, client, progress)
    sources = [each for index in inputs for each in _sources_of(index)]
    sources += job.change.arrays if report["sources"] else []
    stored = open_index(job.change.path)
    return Index(stored, sources, resources.memory, resources.search_device, report)
