"""What every type of cluster file provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from typing import Any, ClassVar, Literal

from pydantic import Field

from ..errors import InputError
from ..settings import Settings
from .waiting import QUEUE_SECONDS, TIMEOUT_HELP, Duration
from .watch import Watch

_CLOSE_SECONDS = 5


class ClusterFile(Settings, ABC):
    device: ClassVar[Literal["auto", "cpu", "cuda"]] = "auto"  # if it starts workers for only one
    paths: ClassVar[tuple[str, ...]] = ()  # settings that are relative to the file
    default_limit: ClassVar[float] = QUEUE_SECONDS

    memory: int | str | None = Field(
        None, description="Host memory per worker. Default: all that it has. --memory overrides it."
    )
    worker_timeout: Duration = Field(
        None, description=f"{TIMEOUT_HELP} --worker-timeout overrides it."
    )

    @abstractmethod
    def start(self, stack: ExitStack) -> Watch:
        """Closing `stack` stops whatever this started."""

    @property
    def limit(self) -> float:
        return self.worker_timeout or self.default_limit

    @property
    def expected_workers(self) -> int:
        """Work is cut for this many, though it starts when the first has come."""
        return 1

    @property
    def worker_sizes(self) -> dict[str, Any]:
        """As options of `plan`. None marks one that is known only once the workers have started."""
        return {"workers": None, "threads": None, "memory": self.memory}


def require_package(module: str, setting: str, package: str) -> None:
    if find_spec(module) is None:
        raise InputError(f"{setting} needs {module}; install {package}")


def connect(stack: ExitStack, cluster: Any, **options: Any) -> Any:
    """A client, whose closing does not fail for want of a scheduler."""
    from distributed import Client

    def close() -> None:
        with suppress(OSError):
            client.close(timeout=_CLOSE_SECONDS)

    client = Client(cluster, set_as_default=False, **options)
    stack.callback(close)
    return client
