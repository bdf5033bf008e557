"""What an export format provides. Its tasks stream from the stored index, a file to a task."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Host
from ..runtime.plan import Plan, Stage
from ..settings import Settings
from ..stages.exact import Rows, stored_vectors
from ..storage.files import replacing
from ..storage.index import Manifest, StoredIndex
from ..storage.scratch import Scratch

Options = TypeVar("Options", bound=Settings)
Contents: TypeAlias = Callable[[], Iterable[bytes | Host]]


@dataclass(frozen=True)
class Export:
    """What every task of an export is given."""

    index: StoredIndex
    folder: Path
    scratch: Scratch

    @property
    def manifest(self) -> Manifest:
        return self.index.manifest

    @property
    def vectors(self) -> Rows:
        return stored_vectors(self.index)

    def files_stage(self, name: str, files: Mapping[str, Contents], row_bytes: int) -> Stage:
        write = partial(_write, self.folder, list(files.items()))
        peak = 4 * self.manifest.block_rows * row_bytes
        return Stage(name, write, len(files), peak, "", on_device=False)


def _write(folder: Path, files: list[tuple[str, Contents]], number: int) -> None:
    name, contents = files[number]
    with replacing(folder / name) as file:
        for part in contents():
            file.write(part if isinstance(part, bytes) else np.ascontiguousarray(part).data)


class Format(ABC, Generic[Options]):
    name: str
    kinds: tuple[str, ...]
    options: type[Options]
    most_rows: int

    def check(self, manifest: Manifest, options: Options) -> None:
        """Refuse what the format cannot hold. This runs before the index is built."""
        if manifest.kind not in self.kinds:
            wanted = " or ".join(self.kinds)
            raise InputError(f"a {manifest.kind} index cannot become {self.name}; build {wanted}")
        if manifest.rows > self.most_rows:
            raise InputError(
                f"{self.name} holds at most {self.most_rows:,} rows, not {manifest.rows:,}; "
                "split the source over several indexes"
            )

    @abstractmethod
    def plan(self, export: Export, options: Options) -> Plan: ...

    @abstractmethod
    def how_to_open(self, folder: Path) -> str:
        """Python that opens the export in its engine and searches it."""
