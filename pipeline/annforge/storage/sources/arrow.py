"""Arrow IPC files, which are also called Feather, and the streams that Hugging Face saves."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..files import Location
from .choice import require_reader
from .failures import reading
from .table import Table


class ArrowTable(Table):
    """A stream cannot be entered in its middle, so it is one group of rows."""

    path: Location

    def __init__(self, path: Location) -> None:
        require_reader("pyarrow", path, "parquet")
        self.path, self.name = path, str(path)
        with self._opened(None) as reader:
            self.types = {field.name: field.type for field in reader.schema}
        with self._opened(0) as reader:
            if hasattr(reader, "get_batch"):
                self.groups = [len(reader.get_batch(n)) for n in range(reader.num_record_batches)]
            else:
                self.groups = [sum(map(len, reader))]

    def batches(self, column: str, groups: list[int], rows: int) -> Iterator[Any]:
        with self._opened(list(self.types).index(column)) as reader:
            for batch in map(reader.get_batch, groups) if hasattr(reader, "get_batch") else reader:
                yield batch.column(0)

    @contextmanager
    def _opened(self, column: int | None) -> Iterator[Any]:
        from pyarrow import ipc

        only = None if column is None else [column]
        options = ipc.IpcReadOptions(included_fields=only, use_threads=False)
        with reading(self.path, "Arrow") as raw:
            is_file = raw.read(6) == b"ARROW1"
            raw.seek(0)
            yield (ipc.open_file if is_file else ipc.open_stream)(raw, options=options)
