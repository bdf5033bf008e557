"""What a user may ask of a tuning."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ...runtime.cluster import DeviceChoice
from ...storage.files import PathText


class TuneOptions(DeviceChoice):
    recall: float = Field(0.95, gt=0, le=1, description="The recall at k to reach.")
    k: int = Field(10, ge=1, le=1000, description="Results per query.")
    max_size: int | str | None = Field(None, description="The most that the index may take.")
    serve_memory: int | str | None = Field(
        None, description="The most RAM that an engine may hold for the index and its ids."
    )
    engine: Literal["diskann", "diskann-ssd", "faiss", "hnswlib", "scann"] | None = Field(
        None, description="Weigh only this engine's exports. diskann has both of its layouts."
    )
    metric: str = Field("l2", description="As for a build.")
    queries: PathText | None = Field(None, description="Typical queries. Default: rows of SOURCE.")
    array: str | None = Field(None, description="As for a build.")
    ids: str | None = Field(None, description="Passed on to the job.")
    on_bad_row: str | None = Field(None, description="Passed on to the job.")
    overwrite: bool = Field(False, description="Replace a job file that tune did not write.")

    @property
    def for_a_server(self) -> bool:
        return self.serve_memory is not None or self.engine is not None
