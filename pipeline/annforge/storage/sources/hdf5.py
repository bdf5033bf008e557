"""HDF5 datasets, such as those of ann-benchmarks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...kernels.arrays import Host
from ..chunks import hdf5_hole
from ..files import Location
from .base import FileSource, Source
from .choice import FILTER, ArrayChoice, Member, require_reader
from .failures import parsing, reading
from .packing import Packing, unpacked
from .raw import unwritten_rows

HOLE_REMEDY = "HDF5 would give fill values there, so finish writing it, or restore it"


def open_hdf5(path: Location, wanted: ArrayChoice) -> Source:
    require_reader("h5py", path, "hdf5")
    found = dict[str, Any]()
    with _opened(path) as file:
        file.visititems(
            lambda name, node: found.update({name: node} if hasattr(node, "ndim") else {})
        )
        array = wanted.among(path, {name: Member.of(each) for name, each in found.items()})
        packing = Packing.of(found[array])
        return unpacked(Hdf5Source(path, array, found[array], packing, wanted), packing)


class Hdf5Source(FileSource):
    def __init__(
        self, path: Location, array: str, dataset: Any, packing: Packing, wanted: ArrayChoice
    ) -> None:
        super().__init__(f"{path}:{array}", dataset.shape or (), dataset.dtype)
        self.path, self.array, self._missing = path, array, packing.missing
        self.chunk = dataset.chunks or (1, 1)
        sources = dataset.virtual_sources() if dataset.is_virtual else []
        self._spread = bool(dataset.external or {each.file_name for each in sources} - {"."})
        if self._spread and not isinstance(path, Path):
            raise InputError(
                f"{self.name} keeps its values in other files, which HDF5 cannot reach in object "
                "storage; give those files, or copy them all to a disk"
            )
        may_be_sparse = wanted.role == FILTER and not dataset.is_virtual
        self._hole = None if may_be_sparse else hdf5_hole(dataset, (), packing.missing)
        if (start := dataset.id.get_offset()) is not None and self.rows and not self._hole:
            self.notices = unwritten_rows(path, start, self.rows, dataset.nbytes // self.rows)

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        with _opened(self.path) as file:
            dataset, window = file[self.array], self._window(start, stop, columns)
            # Other files may be out of this worker's sight.
            hole = self._hole or (self._spread and hdf5_hole(dataset, window, self._missing))
            if hole:
                raise InputError(f"{self.name} is not whole: {hole}; {HOLE_REMEDY}")
            if _lacking_filters(dataset) or dataset.is_virtual:
                with suppress(ImportError):
                    import_module("hdf5plugin")  # which registers its filters
            try:
                return dataset[window]
            except OSError:
                if lacking := _lacking_filters(dataset):
                    raise InputError(
                        f"{self.name} needs the HDF5 filter {', '.join(lacking)}, which is a "
                        "plug-in; install hdf5plugin, or write the file with gzip or lzf"
                    ) from None
                raise


def _lacking_filters(dataset: Any) -> list[str]:
    import h5py

    settings = dataset.id.get_create_plist()
    filters = map(settings.get_filter, range(settings.get_nfilters()))
    return [
        f"{code} {name.decode(errors='replace').partition(';')[0]}".strip()
        for code, _, _, name in filters
        if not h5py.h5z.filter_avail(code)
    ]


@contextmanager
def _opened(path: Location) -> Iterator[Any]:
    import h5py

    with ExitStack() as stack:
        if isinstance(path, Path):
            stack.enter_context(parsing(f"{path} is not a whole HDF5 file", "restore it"))
        place = path if isinstance(path, Path) else stack.enter_context(reading(path, "HDF5"))
        yield stack.enter_context(h5py.File(place, "r", locking=False))
