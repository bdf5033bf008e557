"""Publishing: it guards a job's rows, fills the next version, and makes that the current one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from ..errors import GuardError, InputError, notice
from ..exports import FORMATS
from ..exports.exporter import Exporter, ExportSpec, write_exports
from ..operations.copy import copy_index
from ..operations.verify import version_damage
from ..runtime.runner import Runner
from ..settings import Settings
from ..storage.export_folder import ExportFolder, remove_export
from ..storage.files import (
    Location,
    PathText,
    finished_name,
    location_of,
    names_in,
    remove_files,
    remove_if_empty,
    require_creatable,
)
from ..storage.history import now
from ..storage.index import Manifest, StoredIndex
from ..storage.index_folder import remove_index
from ..storage.journal import key_of
from ..storage.provenance import Record, require_outside
from ..storage.versions import (
    BUILD_NAME,
    INDEX,
    MARK,
    POINTER,
    Mark,
    Published,
    builds_of,
    mark_in,
    newest,
    rolled_back,
)


class Publishing(Settings):
    path: PathText = Field(description="The folder that holds the versions and the pointer.")
    formats: tuple[str, ...] | dict[str, dict[str, Any]] = Field(
        (), description="Exports for each version: names, or a table of their options."
    )
    keep_index: bool | None = Field(
        None, description="Put a copy of the index in each version. Default: if it has no exports."
    )
    keep: int = Field(3, ge=1, description="Versions to keep.")
    name: str | None = Field(
        None,
        description="This build's folder in a version. Default: none, or if several builds share "
        "the path, the name of the index's folder.",
    )
    min_rows: int | None = Field(None, ge=1, description="Stop if the index would have fewer rows.")
    max_shrink: float | None = Field(
        None, ge=0, le=1, description="Stop if it would lose more of the current version's rows."
    )
    max_bad_share: float | None = Field(
        None,
        ge=0,
        le=1,
        description="Stop if on_bad_row would skip more of the rows that are read.",
    )

    @property
    def keeps_index(self) -> bool:
        return not self.formats if self.keep_index is None else self.keep_index


@dataclass(frozen=True)
class Publisher:
    """One build's part in a published folder. Making one checks the folder, and writes nothing."""

    settings: Publishing
    index: Location
    name: str  # of its folder in a version, or "" if it has the version to itself

    def __post_init__(self) -> None:
        require_creatable(self.path)
        if foreign := self.published.foreign():
            raise InputError(f"{self.path} holds {foreign[0]}; publish into a folder of its own")
        if self.name and (not BUILD_NAME.fullmatch(self.name) or self.name == MARK):
            raise InputError(
                f"{self.name!r} cannot name a build's folder in a version; set publish.name to "
                "letters, digits, dots, hyphens and underscores"
            )

    @property
    def path(self) -> Location:
        return location_of(self.settings.path)

    @property
    def published(self) -> Published:
        return Published(self.path)

    @property
    def specs(self) -> list[ExportSpec]:
        formats = self.settings.formats
        options = formats if isinstance(formats, dict) else {name: {} for name in formats}
        return [ExportSpec.of(*each) for each in options.items()]

    def current(self) -> dict[str, Any] | None:
        """Its part of the current version's mark. A build that has only now got a name keeps it."""
        builds = builds_of(pointer := self.published.pointer())
        build = builds.get(self.name) or builds.get("") or builds.get(self.index.name)
        return build and build | {"version": pointer["version"]}

    def check(self, manifest: Manifest) -> None:
        require_outside(self.path, manifest.sources)
        folder = self.published.folder(max(self.published.numbers(), default=0) + 1)
        for exporter in self.exporters(self.specs, folder):
            exporter.check(manifest)

    def guard(self, rows: int, sources: Sequence[Record]) -> None:
        """Raises if an index of these rows must not be published."""
        limits = self.settings
        current = None if limits.max_shrink is None else self.current()
        bad = len(sources[-1]["skipped"]) if sources else 0
        if rows < (limits.min_rows or 0):
            problem, key = f"it has {rows:,} rows, which is below", "min_rows"
        elif current and current["rows"] - rows > (limits.max_shrink or 0) * current["rows"]:
            lost, was = (
                1 - rows / current["rows"],
                f"{current['rows']:,} of version {current['version']}",
            )
            problem, key = (
                f"its {rows:,} rows are {lost:.1%} fewer than the {was}, which is over",
                "max_shrink",
            )
        elif (
            limits.max_bad_share is not None
            and bad
            and bad > limits.max_bad_share * (read := bad + sources[-1]["rows"])
        ):
            problem, key = f"{bad:,} of {read:,} rows are bad, which is over", "max_bad_share"
        else:
            return
        raise GuardError(
            f"{self.index} is not built or published: {problem} {key} {getattr(limits, key)}; "
            f"mend the source, or change publish.{key} if this is meant"
        )

    def exporters(self, specs: Sequence[ExportSpec], version: Location) -> list[Exporter]:
        names, folder = (spec.format.name for spec in specs), self.folder_in(version)
        folders = [ExportFolder(folder / name, name, self.index, overwrite=True) for name in names]
        for each in folders:
            each.require_free()
        return list(map(Exporter, specs, folders))

    def folder_in(self, version: Location) -> Location:
        return version / self.name if self.name else version


@dataclass(frozen=True)
class Ready:
    """A build that has passed its gate."""

    publisher: Publisher
    index: StoredIndex
    exports: list[ExportSpec]
    evaluation: dict[str, Any] | None

    @property
    def made_from(self) -> dict[str, Any]:
        """Exports as the first release wrote them add nothing, so its versions stay current."""
        made = self.publisher.settings.model_dump(mode="json", include={"formats", "keep_index"})
        gated = [each.served(self.index) | {"evaluation": None} for each in self.exports]
        usual = [each.served(self.index) for each in self.publisher.specs]
        is_usual = list(map(_in_its_files, gated)) == list(map(_in_its_files, usual))
        return {"index": self.index.identity, **made} | (
            {} if is_usual else {"gate": key_of(gated)}
        )

    @property
    def facts(self) -> dict[str, Any]:
        exports = {each.format.name: each.served(self.index) for each in self.exports}
        return {"rows": self.index.manifest.rows, "evaluation": self.evaluation, "exports": exports}


def _in_its_files(served: dict[str, Any]) -> Any:
    return served["search"], {name: value for name, value in served["options"].items() if value}


def publish(builds: Sequence[Ready], runner: Runner) -> dict[str, Any]:
    """The builds of one folder become one version. Gives the pointer, and what was done."""
    published, outcome = builds[0].publisher.published, "unchanged"
    if builds[0].publisher.name:
        made = {each.publisher.name: each.made_from for each in builds}
        facts = {"builds": {each.publisher.name: each.facts for each in builds}}
    else:
        made, facts = builds[0].made_from, builds[0].facts
    with published.transaction() as transaction:
        transaction.lock()
        pointer, inputs = published.pointer(), inputs_of(facts | {"made_from": made})
        is_current, refused = pointer.get("made_from") == made, rolled_back(pointer)
        damage = _damage(published, pointer, runner) if is_current else []
        notice(*(f"{problem}, so a new version is published" for problem in damage[:1]))
        if not is_current and (same := [n for n in refused if refused[n] == inputs]):
            outcome = "held back"
            notice(
                f"version {same[-1]} was rolled back, and its inputs have not changed, so version "
                f"{pointer['version']} stays current"
            )
        elif damage or not is_current:
            folder = published.folder(number := _next_number(published, pointer, made))
            mark = {
                "version": number,
                "path": str(folder),
                "time": now(),
                "made_from": made,
            } | facts
            published.write_mark(mark)
            for build in builds:
                _fill(folder, build, runner)
            if damage := version_damage(folder, runner):
                raise OSError(f"{damage[0]}, so it is not published; run the job again")
            transaction.lock()
            kept = {key: pointer[key] for key in ("rolled_back",) if pointer.get(key)}
            published.write_pointer(pointer := mark | kept)
            outcome = "published"
        published.link(pointer["version"])
        _remove_old(published, pointer, max(each.publisher.settings.keep for each in builds))
    return pointer | {"outcome": outcome}


def inputs_of(mark: Mark) -> str:
    """A hash of a version's indexes and formats. The gate may differ, as annforge is upgraded."""
    builds = builds_of(mark).items()
    return key_of({name: build["made_from"] | {"gate": None} for name, build in builds})


def _fill(version: Location, build: Ready, runner: Runner) -> None:
    publisher, folder = build.publisher, build.publisher.folder_in(version)
    folder.mkdir(exist_ok=True)
    write_exports(publisher.exporters(build.exports, version), build.index, runner)
    if publisher.settings.keeps_index:
        copy_index(build.index, folder / INDEX, runner)


def _damage(published: Published, pointer: Mark, runner: Runner) -> list[str]:
    folder = published.folder(pointer["version"])
    if published.mark(pointer["version"]) != mark_in(pointer):
        return [f"{published.path / POINTER} and {folder / MARK} differ"]
    return version_damage(folder, runner)


def _next_number(published: Published, pointer: Mark, made: dict[str, Any]) -> int:
    """An unfinished version is continued or replaced. Without a pointer, any may be in use."""
    last = max([newest(pointer), *published.numbers()])
    if last > newest(pointer) and (mark := published.mark(last)):
        free = mark["made_from"] == made or (pointer and _remove_version(published, last))
        return last if free else last + 1
    return last + 1


def _remove_old(published: Published, pointer: Mark, keep: int) -> None:
    """The current version stays, and then the one that a rollback would go to."""
    numbers, current = list(published.marks(pointer)), pointer["version"]
    earlier = [n for n in numbers if n < current and n not in rolled_back(pointer)][-1:]
    wanted = list(dict.fromkeys([current, *earlier, *reversed(numbers)]))
    for number in sorted(wanted[keep:]):
        _remove_version(published, number)


def _remove_version(published: Published, number: int) -> bool:
    """Says whether the folder is gone. Files that annforge did not write stay."""
    version = published.folder(number)
    for build in builds_of(published.mark(number)):
        folder = version / build if build else version
        for name in FORMATS:
            remove_export(folder / name)
        remove_index(folder / INDEX)
        remove_if_empty(folder)
    remove_files(version, [name for name in names_in(version) if finished_name(name) == MARK])
    remove_if_empty(version)
    if left := names_in(version):
        notice(f"{version} is kept for {min(left)}, which annforge did not write")
    return not left
