"""One command per verb. Each turns its flags into a call, and shows the answer."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import click

from .. import api
from ..errors import InputError
from ..exports import FORMATS, format_named
from ..indexes import KINDS, kind_named, kind_spelled
from ..jobs.spec import Target
from ..operations.changes.options import BuildOptions, ExtendOptions, SyncOptions, WriteOptions
from ..operations.filters import Filter
from ..operations.index import Index, report_of, session_of
from ..operations.ingest import IngestOptions
from ..operations.planning import PlanOptions
from ..operations.queries import open_queries, query_ids_of
from ..operations.search import search_in_batches
from ..operations.tune import TuneOptions
from ..runtime.cluster import DeviceChoice, DoctorOptions, Resources, Workers
from ..settings import Settings
from ..storage.files import local_path
from ..storage.results import is_parquet, require_free, save_results
from . import display
from .flags import flags_for, given, json_flag
from .info import informed, rolled_back
from .plan_table import compared, planned

_SEARCH_SETTINGS = [kind_named(name).search_params for name in KINDS]
_EXPORT_OPTIONS = [format_named(name).options for name in FORMATS]
_overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace what is already there.")


_export_flag = click.option(
    "--export", "targets", multiple=True, metavar="FORMAT=DIR", help="Also export."
)


def _searching(command: Callable[..., None]) -> Callable[..., None]:
    moved = "The original vectors, if they have moved. It may be repeated."
    for flag in (
        json_flag,
        click.option("--source", "sources", multiple=True, metavar="PATH", help=moved),
        click.option("--filter", metavar="FILE.npy", help="A mask, a uint32 bitset, or ids."),
        click.option("--where", metavar="EXPR", help="A condition on the rows' attributes."),
        flags_for(*_SEARCH_SETTINGS),
        click.option("-k", default=10, help="Results per query. Default: 10."),
    ):
        command = flag(command)
    return command


def _write(
    verb: Callable[..., Index], done: str, export_options: dict[str, Any], flags: dict[str, Any]
) -> None:
    """Calls a verb that writes an index. Each has only its own flags."""
    exports = _exports(flags["targets"], export_options)
    options = BuildOptions, ExtendOptions, Target, Resources
    with display.progress() as progress:
        index = verb(exports=exports, progress=progress, **given(flags, *options))
    display.show(report_of(index), partial(display.built, verb=done), flags["as_json"])


class _ByKind(click.Group):
    """It has a command for each registered kind, which its `command_for` makes when asked."""

    command_for: Callable[[str], click.Command]

    def list_commands(self, context: click.Context) -> list[str]:
        return sorted(KINDS)

    def get_command(self, context: click.Context, name: str) -> click.Command:
        return self.command_for(kind_spelled(name))


@click.group(cls=_ByKind, options_metavar="", subcommand_metavar="KIND SOURCE INDEX [OPTIONS]")
def build() -> None:
    """Build an index of some KIND from SOURCE: Zarr, Parquet, .npy, HDF5, .fbin and others.

    \b
    annforge build vamana vectors.zarr index --graph-degree 64 --export diskann=out
    """


def _build_command(name: str) -> click.Command:
    params, served_by = kind_named(name).params, _export_options(name)

    @click.command(name, help=KINDS[name].help)
    @click.argument("source")
    @click.argument("index")
    @flags_for(params, BuildOptions, Target, *served_by, Resources)
    @_export_flag
    @json_flag
    def command(source: str, index: str, **flags: Any) -> None:
        chosen = given(flags, params)
        exporting = {k: v for k, v in given(flags, *served_by).items() if k not in chosen}
        _write(partial(api.build, source, index, params(**chosen)), "Built the", exporting, flags)

    return command


class _ByKindOrFile(_ByKind):
    def get_command(self, context: click.Context, name: str) -> click.Command:
        if name.lower() == "auto":
            return _plan_auto
        is_file = name not in KINDS and (name.endswith(".toml") or os.path.isfile(name))
        return _plan_file_command(name) if is_file else super().get_command(context, name)


@click.group(
    cls=_ByKindOrFile, options_metavar="", subcommand_metavar="(KIND [SOURCE] | JOB.toml) [OPTIONS]"
)
def plan() -> None:
    """Show a job's stages, memory, bytes, requests and time, without reading its vectors.

    \b
    annforge plan vamana --shape 1000000000,128 --workers 64 --memory 64GB --export diskann-ssd
    annforge plan auto --shape 100000000,768
    annforge plan job.toml
    """


def _plan_command(name: str) -> click.Command:
    params, served_by = kind_named(name).params, _export_options(name)

    @click.command(name, help=KINDS[name].help)
    @click.argument("source", required=False)
    @flags_for(params, PlanOptions, *served_by)
    @click.option("--export", "targets", multiple=True, metavar="FORMAT[=DIR]", help="Also export.")
    @json_flag
    def command(source: str | None, as_json: bool, **flags: Any) -> None:
        chosen = given(flags, params)
        exporting = {k: v for k, v in given(flags, *served_by).items() if k not in chosen}
        exports = _exports(flags["targets"], exporting, need_folders=False)
        report = api.plan(source, params(**chosen), exports=exports, **given(flags, PlanOptions))
        display.show(report, planned, as_json)

    return command


@click.command("auto", help="Compare the kinds: what each costs to build, and to serve.")
@click.argument("source", required=False)
@click.option("--metric", default="l2", metavar="NAME", help="As for a build.")
@flags_for(PlanOptions)
@click.option("--export", "formats", multiple=True, metavar="FORMAT", help="Default: all of them.")
@json_flag
def _plan_auto(source: str | None, metric: str, as_json: bool, **flags: Any) -> None:
    chosen = given(flags, PlanOptions) | {"exports": flags["formats"], "metric": metric}
    display.show(api.plan(source, "auto", **chosen), compared, as_json)


def _plan_file_command(job: str) -> click.Command:
    @click.command(job, help="Plan each build in a job file. Flags override the file.")
    @flags_for(PlanOptions)
    @json_flag
    def command(as_json: bool, **flags: Any) -> None:
        report = api.plan(job, **given(flags, PlanOptions))
        display.show(report, lambda _: "\n\n".join(map(planned, report["builds"])), as_json)

    return command


build.command_for, plan.command_for = _build_command, _plan_command


def _export_options(kind: str) -> list[type[Settings]]:
    return [each.options for each in map(format_named, FORMATS) if kind in each.kinds]


def _exports(
    targets: list[str], options: dict[str, Any], need_folders: bool = True
) -> dict[str, dict[str, Any]]:
    """Each export gets the options that its format takes."""
    exports = {}
    for target in targets:
        name, _, path = target.partition("=")
        if (need_folders and not path) or name in exports:
            raise InputError(f"--export cannot be {target!r}; give FORMAT=DIR, once per format")
        exports[name] = {"path": path, **given(options, format_named(name).options)}
    for option in options:
        if not any(option in export for export in exports.values()):
            raise InputError(f"no --export here takes {option}; add one that does, or drop it")
    return exports


@click.command()
@click.argument("index")
@click.argument("source")
@flags_for(ExtendOptions, Target, *_EXPORT_OPTIONS, Resources)
@_export_flag
@json_flag
def extend(index: str, source: str, **flags: Any) -> None:
    """Add the rows of SOURCE to INDEX. Row numbers go on from those that are there.

    \b
    annforge extend index todays-vectors.zarr
    """
    exporting = given(flags, *_EXPORT_OPTIONS)
    _write(partial(api.extend, index, source), "Extended to the", exporting, flags)


@click.command()
@click.argument("index")
@click.argument("source")
@flags_for(SyncOptions, Target, *_EXPORT_OPTIONS, Resources)
@_export_flag
@json_flag
def sync(index: str, source: str, **flags: Any) -> None:
    """Make INDEX match SOURCE as it is now: add, change and remove rows by their ids.

    How rows are read and chosen defaults to what INDEX remembers from its build or its last sync.

    \b
    annforge sync index catalogue/
    """
    _write(partial(api.sync, index, source), "Synced the", given(flags, *_EXPORT_OPTIONS), flags)


@click.command()
@click.argument("index")
@click.option("--ids", metavar="FILE", help="Their ids, in a text, CSV, Parquet or .npy file.")
@click.option("--where", metavar="EXPR", help="Or a condition on their attributes.")
@flags_for(WriteOptions, Target, *_EXPORT_OPTIONS, Resources)
@_export_flag
@json_flag
def delete(index: str, **flags: Any) -> None:
    """Remove some rows from INDEX. The others keep their ids.

    \b
    annforge delete index --where "shop = 'a'"
    """
    _write(partial(api.delete, index), "Reduced to the", given(flags, *_EXPORT_OPTIONS), flags)


@click.command()
@click.argument("out")
@click.argument("indexes", metavar="INDEX...", nargs=-1, required=True)
@flags_for(WriteOptions, *_EXPORT_OPTIONS, Resources)
@_export_flag
@json_flag
def merge(out: str, indexes: list[str], **flags: Any) -> None:
    """Write OUT, which holds the rows of each INDEX in turn.

    \b
    annforge merge year january february
    """
    exporting = given(flags, *_EXPORT_OPTIONS)
    _write(partial(api.merge, out, indexes), "Merged into the", exporting, flags)


@click.command()
@click.argument("index")
@click.argument("format_name", metavar="FORMAT")
@click.argument("directory", metavar="DIR")
@flags_for(*_EXPORT_OPTIONS, Target, Resources)
@click.option("--queries", metavar="PATH", help="Measure the export's recall on these.")
@_overwrite_flag
@json_flag
def export(
    index: str, format_name: str, directory: str, overwrite: bool, as_json: bool, **flags: Any
) -> None:
    """Write INDEX into DIR as diskann, diskann-ssd, faiss, hnswlib, knn or scann.

    \b
    annforge export index diskann-ssd out --pq-chunks 64
    """
    chosen = given(flags, *_EXPORT_OPTIONS, Target, Resources) | {"queries": flags["queries"]}
    with display.progress() as progress:
        report = api.export(
            index, format_name, directory, overwrite=overwrite, progress=progress, **chosen
        )
    display.show(report, display.exported, as_json)


@click.command()
@click.argument("index")
@click.argument("queries")
@click.option(
    "--out", required=True, metavar="RESULT", help="An .npz or .parquet of `ids` and `distances`."
)
@click.option(
    "--query-ids", metavar="NAME|PATH", help="For a .parquet result. Default: a column such as id."
)
@_searching
@flags_for(Resources)
def search(index: str, queries: str, out: str, k: int, as_json: bool, **flags: Any) -> None:
    """Find the k best rows of INDEX for each row of QUERIES, best first; -1 pads.

    \b
    annforge search index queries.npy -k 10 --out result.npz
    """
    session, path = session_of(api.open(index, source=flags["sources"])), local_path(out)
    require_free(path)
    rows = open_queries(session.index.manifest, queries)
    own_ids = query_ids_of(rows, flags["query_ids"], is_parquet(path))
    asked = rows, k, Filter(flags["filter"], flags["where"]), given(flags, *_SEARCH_SETTINGS)
    resources = Resources(**given(flags, Resources))
    with display.progress() as progress:  # unlike `api.search`, this never holds all the results
        count, batches = search_in_batches(session, *asked, resources, None, progress)
        save_results(path, (count, k), session.ids.shown_dtype.str, batches, own_ids)
    display.show({"queries": count, "k": k, "out": str(path)}, display.searched, as_json)


@click.command()
@click.argument("index", metavar="INDEX_OR_EXPORT")
@click.option("--queries", metavar="PATH", help="Default: a sample of the index's own rows.")
@click.option(
    "--ground-truth", metavar="PATH", help="The queries' true ids. Default: exact search."
)
@click.option("--report", metavar="FILE.html", help="Also write a page with charts.")
@click.option("--curve", type=bool, default=True, help="Also try other settings. Default: true.")
@click.option(
    "--set", "named", multiple=True, metavar="NAME=N", help="For an export: its engine's setting."
)
@click.option(
    "--engine",
    is_flag=False,
    flag_value=sys.executable,
    metavar="[PYTHON]",
    help="For an export: ask the real engine, in this Python or in another.",
)
@click.option("--made-from", metavar="INDEX", help="For an export: its index, if that has moved.")
@_searching
@click.option("--memory", metavar="SIZE", help="Memory to use. Default: the machine's.")
@flags_for(DeviceChoice)
def evaluate(index: str, queries: str | None, k: int, as_json: bool, **flags: Any) -> None:
    """Measure recall against exact search: of an index, or of an export as its engine searches it.

    \b
    annforge evaluate index --queries queries.npy --report report.html
    annforge evaluate published/current/faiss --queries queries.npy --set nprobe=40
    """
    names = (
        "filter",
        "where",
        "ground_truth",
        "report",
        "curve",
        "engine",
        "made_from",
        "memory",
        "device",
    )
    chosen = {name: flags[name] for name in names if flags[name] is not None}
    settings = given(flags, *_SEARCH_SETTINGS) | dict(
        each.partition("=")[::2] for each in flags["named"]
    )
    if taken := settings.keys() & {*names, "index", "queries", "k", "source"}:
        raise InputError(f"--set is for an engine's settings; give {min(taken)} with its own flag")
    report = api.evaluate(index, queries, k, source=flags["sources"], **chosen, **settings)
    display.show(report, display.evaluated, as_json)


@click.command()
@click.argument("index", metavar="PATH")
@click.option("--history", is_flag=True, help="Show all the runs that are remembered.")
@json_flag
def info(index: str, history: bool, as_json: bool) -> None:
    """Describe an index, an export, a version or a published folder, and its last runs.

    \b
    annforge info index --json
    """
    report = api.info(index, history=history)
    if not (as_json or "what" in report or history):
        report = api.info(index, history=True)
    display.show(report, partial(informed, all_runs=history), as_json)


@click.command()
@click.argument("published", metavar="PUBLISH")
@json_flag
def versions(published: str, as_json: bool) -> None:
    """List the versions in a job's publish.path, with their rows and recall, and the last runs.

    \b
    annforge versions out/published
    """
    display.show(api.versions(published), informed, as_json)


@click.command()
@click.argument("published", metavar="PUBLISH")
@click.option("--to", type=int, metavar="N", help="Default: the one that was current before.")
@flags_for(Workers)
@json_flag
def rollback(published: str, to: int | None, as_json: bool, **flags: Any) -> None:
    """Verify a version, and make it current. It stays so until the job's inputs change.

    \b
    annforge rollback out/published --to 41
    """
    with display.progress() as progress:
        report = api.rollback(published, to, progress=progress, **given(flags, Workers))
    display.show(report, rolled_back, as_json)


@click.command()
@click.argument("path", metavar="PATH")
@flags_for(Workers)
@json_flag
def verify(path: str, as_json: bool, **flags: Any) -> None:
    """Check an index, an export, a version or a published folder. Damage gives status 1.

    It checks every file's checksum; and of an index, its ids and its graph.

    \b
    annforge verify index
    """
    with display.progress() as progress:
        report = api.verify(path, progress=progress, **given(flags, Workers))
    display.show(report, display.verified, as_json)
    click.get_current_context().exit(0 if report["ok"] else 1)


@click.command()
@click.argument("kind")
@click.argument("source")
@click.option("--out", required=True, metavar="JOB.toml", help="The job file to write.")
@flags_for(TuneOptions)
@json_flag
def tune(kind: str, source: str, out: str, as_json: bool, **flags: Any) -> None:
    """Try settings of a KIND on a sample of SOURCE, and write a job file. KIND may be auto.

    \b
    annforge tune auto vectors.zarr --recall 0.95 --serve-memory 20GB --out job.toml
    """
    with display.progress() as progress:
        report = api.tune(kind, source, out, progress=progress, **given(flags, TuneOptions))
    display.show(report, display.tuned, as_json)


@click.command()
@click.argument("source")
@click.argument("destination", metavar="DEST.zarr")
@flags_for(IngestOptions, Workers)
@json_flag
def ingest(source: str, destination: str, as_json: bool, **flags: Any) -> None:
    """Rewrite SOURCE as a Zarr group, with the arrays vectors and perhaps ids.

    \b
    annforge ingest 'parts/*.parquet' vectors.zarr --ids key
    """
    with display.progress() as progress:
        report = api.ingest(
            source, destination, progress=progress, **given(flags, IngestOptions, Workers)
        )
    display.show(report, display.ingested, as_json)


@click.command()
@click.argument("job", metavar="JOB.toml")
@flags_for(Resources)
@_overwrite_flag
@json_flag
def run(job: str, overwrite: bool, as_json: bool, **flags: Any) -> None:
    """Run the builds, exports and evaluations in a job file. Flags override the file.

    \b
    annforge run workflows/quickstart.toml
    """
    with display.progress() as progress:
        report = api.run(job, overwrite=overwrite, progress=progress, **given(flags, Resources))
    display.show(report, display.ran, as_json)


@click.command()
@flags_for(DoctorOptions)
@json_flag
def doctor(as_json: bool, **flags: Any) -> None:
    """Describe this machine, and check every kernel on each device against plain NumPy.

    On a GPU it then times some small builds, and each kernel in them. The output names no host
    and no path, so it can go into a bug report as it is. The exit status is 1 if a check fails.

    \b
    annforge doctor --device cpu
    """
    with display.progress() as progress:
        report = api.doctor(progress=progress, **given(flags, DoctorOptions))
    display.show(report, display.examined, as_json)
    click.get_current_context().exit(0 if report["ok"] else 1)
