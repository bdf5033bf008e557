"""A Slurm job for each worker: its script, and the scheduler that the workers join."""

from __future__ import annotations

import logging
import os
import re
import shlex
import shutil
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import psutil
from pydantic import Field, field_validator

from ..errors import InputError
from ..kernels.user_cache import cache_folder
from ..storage.files import remove_if_empty
from .budget import parse_size
from .cluster_file import ClusterFile, connect, require_package
from .slurm_jobs import LOG_NAME, SlurmJobs
from .watch import Watch

_NO_SPILLING = ("target", "spill", "pause")  # tasks return only summaries
_NO_DASHBOARD = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
_OWN_LOG = re.compile(r"(^|\s)(-[oe]|--output|--error)")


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
        None, description="For the jobs' logs. Default: ~/.cache/annforge, if a job fails."
    )

    @field_validator("queue", "account", "walltime", "interface", "directives", "log_directory")
    @classmethod
    def _on_one_line(cls, value: str | tuple[str, ...] | None) -> object:
        if re.search(r"[\x00-\x08\x0a-\x1f]", "".join(value or "")):
            raise ValueError("the job script has one line for it; remove the line break")
        return value

    @field_validator("log_directory")
    @classmethod
    def _without_backslash(cls, value: str | None) -> str | None:
        if value and "\\" in value:
            raise ValueError("Slurm drops a backslash from a log's path; choose another folder")
        return value

    @property
    def expected_workers(self) -> int:
        return self.workers

    @property
    def worker_sizes(self) -> dict[str, Any]:
        sizes = {"workers": self.workers, "threads": self.cores, "memory": self.memory}
        return sizes | ({"gpu_memory": None} if self.gpu else {})

    def options(self, default_logs: Path | None = None) -> dict[str, Any]:
        """The arguments of SLURMCluster, which puts each value into the script as it is."""
        listening = {"interface": self.interface} if self.interface else {"host": "127.0.0.1"}
        prologue = [
            f"export DASK_DISTRIBUTED__WORKER__MEMORY__{each.upper()}=False"
            for each in _NO_SPILLING
        ]
        logs = ["--output=/dev/null"]
        if self.log_directory:
            stem = os.path.join(self.log_directory.replace("%", "%%"), LOG_NAME.format("%j"))
            logs = [f"--output={_word(stem + '.out')}", f"--error={_word(stem + '.err')}"]
        elif default_logs:  # --output would fail the job on a node that lacks this folder
            folder, name = shlex.quote(str(default_logs)), LOG_NAME.format("$SLURM_JOB_ID")
            prologue.insert(0, f"[ -w {folder} ] && exec >> {folder}/{name}.err 2>&1")
        import dask

        named = self.model_dump(include={"queue", "account", "walltime"})
        return {
            **{name: value and _word(value) for name, value in named.items()},
            "cores": self.cores,
            "job_name": "annforge",
            "processes": 1,
            "memory": str(parse_size(self.memory or "8GB")),
            "interface": self.interface and shlex.quote(self.interface),
            "python": dask.config.get("jobqueue.slurm.python", None) or shlex.quote(sys.executable),
            "job_extra_directives": [*logs, *["--gres=gpu:1"] * self.gpu, *self.directives],
            "job_script_prologue": [*prologue, *self.prologue],
            "worker_extra_args": [*_NO_DASHBOARD, "--name", '"$SLURM_JOB_ID"'],
            "scheduler_options": {
                **listening,
                "dashboard_address": "127.0.0.1:0",
                "dashboard": False,
            },
            "silence_logs": logging.CRITICAL,
        }

    def start(self, stack: ExitStack) -> Watch:
        require_package("dask_jobqueue", "a slurm cluster", "annforge with its extra slurm")
        if not shutil.which("sbatch"):
            raise InputError(
                "sbatch is not on the PATH; run this on a machine that submits to Slurm"
            )
        if self.interface and self.interface not in (known := psutil.net_if_addrs()):
            raise InputError(
                f"this machine has no interface {self.interface!r}; choose from: {', '.join(known)}"
            )
        from dask_jobqueue import SLURMCluster

        logs = self._log_folder(stack)
        cluster = stack.enter_context(SLURMCluster(**self.options(logs)))
        client = connect(stack, cluster)
        # SLURMCluster hides what sbatch says, and never learns of a job that dies early.
        script = cluster.job_script()
        jobs = SlurmJobs(script, self.workers, cluster.scheduler, logs, bool(self.log_directory))
        stack.enter_context(jobs.running())
        return Watch(client, self.limit, jobs.explain)

    def _log_folder(self, stack: ExitStack) -> Path | None:
        if self.log_directory:
            os.makedirs(self.log_directory, exist_ok=True)
            return Path(self.log_directory)
        if not any(map(_OWN_LOG.search, self.directives)):
            with suppress(OSError):
                cache_folder().mkdir(parents=True, exist_ok=True)
                folder = Path(tempfile.mkdtemp(prefix="slurm-", dir=cache_folder()))
                stack.callback(remove_if_empty, folder)
                return folder
        return None


def _word(text: str) -> str:
    """Quotes it as one word of an #SBATCH line, where a backslash escapes even in quotes."""
    if re.fullmatch(r"[\w%+,./:@-]+", text):
        return text
    return '"' + re.sub(r'["\\]', r"\\\g<0>", text) + '"'
