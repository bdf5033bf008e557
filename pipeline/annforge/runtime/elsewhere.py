"""Workers on other machines: through Slurm or Kubernetes, or behind a scheduler that is running."""

from __future__ import annotations

import logging
import os
import shutil
import ssl
from contextlib import ExitStack
from typing import Any

from pydantic import Field

from ..errors import InputError
from .budget import parse_size
from .cluster_file import ClusterFile, require_package

_CONNECT_SECONDS = 15
_NO_SPILLING = ("target", "spill", "pause")  # tasks return only summaries


class Scheduler(ClusterFile):
    paths = ("tls_ca_file", "tls_cert", "tls_key")

    address: str = Field(description="tcp://HOST:PORT, or tls://HOST:PORT.")
    tls_ca_file: str | None = Field(None, description="tls: the authority's certificate.")
    tls_cert: str | None = Field(None, description="tls: this client's certificate.")
    tls_key: str | None = Field(None, description="tls: its key, if that is a file of its own.")

    def start(self, stack: ExitStack) -> Any:
        from distributed import Client

        if not self.address.startswith(("tcp://", "tls://", "ucx://")):
            raise InputError(
                f"cluster cannot be {self.address!r}; give a scheduler as tcp://HOST:PORT"
            )
        security = self._security()
        try:
            client = Client(
                self.address, timeout=_CONNECT_SECONDS, set_as_default=False, security=security
            )
        except (OSError, ValueError, TypeError, ssl.SSLError) as error:
            raise InputError(
                f"no Dask scheduler answers at {self.address} ({error}); check --cluster"
            ) from None
        return stack.enter_context(client)

    def _security(self) -> Any:
        from distributed import Security

        given = [path for name in self.paths if (path := getattr(self, name))]
        if not given:
            return None
        if not (self.address.startswith("tls://") and self.tls_ca_file and self.tls_cert):
            raise InputError("TLS needs a tls:// address, tls_ca_file and tls_cert; give all three")
        for path in given:
            if not os.path.isfile(path):
                raise InputError(f"{path} does not exist; give the path of that TLS file")
        return Security(
            tls_ca_file=self.tls_ca_file,
            tls_client_cert=self.tls_cert,
            tls_client_key=self.tls_key,
            require_encryption=True,
        )


class Slurm(ClusterFile):
    paths = ("log_directory",)

    workers: int = Field(1, ge=1, description="Slurm jobs, with a worker each.")
    cores: int = Field(1, ge=1, description="Cores for each.")
    memory: int | str | None = Field(
        "8GB", description="Host memory for each. --memory overrides it."
    )
    gpu: bool = Field(False, description="Ask for a GPU for each.")
    queue: str | None = Field(None, description="The partition.")
    account: str | None = Field(None, description="The account to charge.")
    walltime: str = Field(
        "04:00:00", description="A job's time limit. Another then takes its place."
    )
    interface: str | None = Field(
        None, description="The network that workers reach this machine by. Default: loopback."
    )
    directives: tuple[str, ...] = Field((), description="More #SBATCH options.")
    prologue: tuple[str, ...] = Field((), description="Shell lines to run before the worker.")
    log_directory: str | None = Field(
        None, description="For the jobs' output. Default: none is kept."
    )

    @property
    def expected_workers(self) -> int:
        return self.workers

    def options(self) -> dict[str, Any]:
        """For SLURMCluster."""
        listening = {"interface": self.interface} if self.interface else {"host": "127.0.0.1"}
        quiet = [] if self.log_directory else ["--output=/dev/null"]
        return {
            **self.model_dump(include={"cores", "queue", "account", "walltime", "log_directory"}),
            "job_name": "annforge",
            "processes": 1,
            "memory": str(parse_size(self.memory or "8GB")),
            "interface": self.interface,
            "job_extra_directives": [*quiet, *["--gres=gpu:1"] * self.gpu, *self.directives],
            "job_script_prologue": [
                *(
                    f"export DASK_DISTRIBUTED__WORKER__MEMORY__{each.upper()}=False"
                    for each in _NO_SPILLING
                ),
                *self.prologue,
            ],
            "worker_extra_args": ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            "scheduler_options": {
                **listening,
                "dashboard_address": "127.0.0.1:0",
                "dashboard": False,
            },
            "silence_logs": logging.CRITICAL,
        }

    def start(self, stack: ExitStack) -> Any:
        require_package("dask_jobqueue", "a slurm cluster", "annforge with its extra slurm")
        if not shutil.which("sbatch"):
            raise InputError(
                "sbatch is not on the PATH; run this on a machine that submits to Slurm"
            )
        from dask_jobqueue import SLURMCluster
        from distributed import Client

        cluster = stack.enter_context(SLURMCluster(**self.options()))
        cluster.adapt(minimum=self.workers, maximum=self.workers)  # which replaces lost jobs
        return stack.enter_context(Client(cluster, set_as_default=False))


class Kubernetes(ClusterFile):
    paths = ("manifest",)

    manifest: str = Field(description="A DaskCluster resource, in YAML, for the Dask operator.")
    namespace: str | None = Field(None, description="Default: that of the current context.")

    def resource(self) -> dict[str, Any]:
        import yaml

        try:
            with open(self.manifest, "rb") as file:
                found = yaml.safe_load(file)
            int(found["spec"]["worker"]["replicas"])
        except (OSError, yaml.YAMLError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{self.manifest} is not a whole DaskCluster ({error!r}); correct it"
            ) from None
        return found

    @property
    def expected_workers(self) -> int:
        return int(self.resource()["spec"]["worker"]["replicas"])

    def start(self, stack: ExitStack) -> Any:
        require_package(
            "dask_kubernetes", "a kubernetes cluster", "annforge with its extra kubernetes"
        )
        from dask_kubernetes.operator import KubeCluster
        from distributed import Client

        options = {"custom_cluster_spec": self.resource(), "namespace": self.namespace}
        cluster = stack.enter_context(KubeCluster(**options, shutdown_on_close=True, quiet=True))
        return stack.enter_context(Client(cluster, set_as_default=False))
