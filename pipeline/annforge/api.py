"""The verbs, as functions. docs/usage.md is their manual.

`build`, `export` and `run` take `client`, `cluster`, `workers`, `memory` and `device` to say
where they run, and call `progress(stage, done, total)` as tasks end.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .exports.exporter import Exporter
from .indexes.builder import BuildOptions
from .indexes.index import Index, SearchResult
from .indexes.kind import Params
from .jobs import Build, read_job, run_builds
from .runtime.cluster import DeviceChoice, Resources, start
from .runtime.plan import Progress
from .storage.files import PathLike
from .storage.index import open_index


def build(
    source: Any,
    index: PathLike,
    params: Params,
    *,
    exports: Mapping[str, PathLike | Mapping[str, Any]] | None = None,
    array: str | None = None,
    seed: int = 0,
    shard_rows: int | None = None,
    overwrite: bool = False,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Index:
    """Build an index from a Zarr or .npy path, or from a NumPy, Dask, Zarr or CuPy array.

    `exports` maps a format to its folder, or to its options with the folder under "path".
    """
    options = BuildOptions(array=array, seed=seed, shard_rows=shard_rows, overwrite=overwrite)
    resources = Resources(cluster=cluster, workers=workers, memory=memory, device=device)
    job = [Build(source, index, params, options, exports or {})]
    (report,) = run_builds(job, resources, client, progress)
    source = None if report["source"]["path"] else source
    return open(index, source=source, memory=memory, device=resources.search_device)


def export(
    index: Index | PathLike,
    format: str,
    directory: PathLike,
    *,
    overwrite: bool = False,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    device: str = "auto",
    progress: Progress | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Write an index in a serving engine's format, and say how to open it there."""
    resources = Resources(cluster=cluster, workers=workers, memory=memory, device=device)
    stored = open_index(index.path if isinstance(index, Index) else index)
    exporter = Exporter(format, {**options, "path": directory}, stored.path, overwrite)
    exporter.check(stored.manifest)
    with start(resources, client, progress) as runner:
        return exporter.run(stored, runner)


def open(
    index: PathLike, *, source: Any = None, memory: int | str | None = None, device: str = "auto"
) -> Index:
    """Open a stored index. `source` gives the original vectors, if it needs them and they moved."""
    return Index(open_index(index), source, memory, DeviceChoice(device=device).device)


def search(index: Index | PathLike, queries: Any, k: int = 10, **settings: Any) -> SearchResult:
    """`Index.search`, given an index or its path."""
    return _opened(index).search(queries, k, **settings)


def evaluate(
    index: Index | PathLike, queries: Any = None, k: int = 10, **settings: Any
) -> dict[str, Any]:
    """`Index.evaluate`, given an index or its path."""
    return _opened(index).evaluate(queries, k, **settings)


def info(index: Index | PathLike) -> dict[str, Any]:
    """`Index.info`, given an index or its path."""
    return _opened(index).info()


def run(
    job: PathLike,
    *,
    overwrite: bool = False,
    client: Any = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    device: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run a TOML job file. What is given here overrides the file."""
    builds, in_file = read_job(job, overwrite)
    chosen = in_file.model_dump()
    if any(place is not None for place in (client, cluster, workers)):
        chosen.update(cluster=cluster, workers=workers)
    chosen.update({k: v for k, v in (("memory", memory), ("device", device)) if v is not None})
    return {"builds": run_builds(builds, Resources(**chosen), client, progress)}


def doctor(*, device: str = "auto", progress: Progress | None = None) -> dict[str, Any]:
    """Describe this machine, and check every kernel on each device. "ok" says if all passed."""
    from .checkup import examine

    return examine(DeviceChoice(device=device).device, progress)


def _opened(index: Index | PathLike) -> Index:
    return index if isinstance(index, Index) else open(index)
