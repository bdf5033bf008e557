"""What every type of cluster file provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any, ClassVar, Literal

from pydantic import Field

from ..errors import InputError
from ..settings import Settings


class ClusterFile(Settings, ABC):
    device: ClassVar[Literal["auto", "cpu", "cuda"]] = "auto"  # if it starts workers for only one
    paths: ClassVar[tuple[str, ...]] = ()  # settings that are relative to the file

    memory: int | str | None = Field(
        None, description="Host memory per worker. Default: all that it has. --memory overrides it."
    )

    @abstractmethod
    def start(self, stack: ExitStack) -> Any:
        """A client. Closing `stack` stops whatever this started."""

    @property
    def expected_workers(self) -> int:
        """Work is cut for this many, though it starts when the first has come."""
        return 1


def require_package(module: str, setting: str, package: str) -> None:
    if find_spec(module) is None:
        raise InputError(f"{setting} needs {module}; install {package}")
