"""A DaskCluster for one job, through the Dask operator."""

from __future__ import annotations

import re
import threading
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any
from uuid import uuid4

from pydantic import Field

from ..errors import InputError
from .cluster_file import ClusterFile, connect, require_package
from .waiting import Wait, call_watched
from .watch import Watch

_IDLE_SECONDS = 600  # then the operator deletes a cluster whose client was killed
_NAME_LENGTH = 28  # the operator and we add to it, and a name may have 63 characters
_CLOSE_SECONDS = 60


class Kubernetes(ClusterFile):
    paths = ("manifest",)

    manifest: str = Field(description="A DaskCluster resource, in YAML, for the Dask operator.")
    namespace: str | None = Field(None, description="Default: that of the current context.")

    def resource(self) -> dict[str, Any]:
        """It gets a new name each time, or a second job would join the cluster and delete it."""
        import yaml

        try:
            with open(self.manifest, "rb") as file:
                found = yaml.safe_load(file)
            int(found["spec"]["worker"]["replicas"])
            old = found["metadata"]["name"]
            new = f"{old[:_NAME_LENGTH]}-{uuid4().hex[:8]}"
            found["spec"]["idleTimeout"] = int(found["spec"].get("idleTimeout", _IDLE_SECONDS))
        except (OSError, yaml.YAMLError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{self.manifest} is not a whole DaskCluster ({error!r}); correct it"
            ) from None
        found["metadata"]["name"] = new
        return _renamed(found, old, new)

    @property
    def expected_workers(self) -> int:
        return int(self.resource()["spec"]["worker"]["replicas"])

    @property
    def worker_sizes(self) -> dict[str, Any]:
        return super().worker_sizes | {"workers": self.expected_workers}

    def start(self, stack: ExitStack) -> Watch:
        require_package(
            "dask_kubernetes", "a kubernetes cluster", "annforge with its extra kubernetes"
        )
        from dask_kubernetes.operator import KubeCluster

        resource, wait = self.resource(), Wait(self.limit, quiet=0)
        name = resource["metadata"]["name"]
        selector = f"dask.org/cluster-name={name}"
        pods = f"`kubectl describe pods -l {selector}` tells why"
        # Its constructor waits for ever for a pod that cannot start. That cluster must go too.
        cluster = KubeCluster.__new__(KubeCluster)
        options = {"custom_cluster_spec": resource, "namespace": self.namespace}
        try:
            call_watched(
                partial(cluster.__init__, **options, shutdown_on_close=True, quiet=True),
                partial(wait.goes_on, f"the scheduler of {name} has not started, and {pods}"),
            )
        except BaseException as error:
            with suppress(Exception):  # it may not have got as far as Kubernetes
                cluster.close(timeout=_CLOSE_SECONDS)
            if isinstance(error, OSError) or not isinstance(error, Exception):
                raise
            raise ConnectionError(
                f"Kubernetes did not start {name} ({error!r}); check kubectl's context, "
                "the manifest and the Dask operator"
            ) from error
        wait.ends()
        stack.enter_context(cluster)
        client = connect(stack, cluster)
        if idle := resource["spec"]["idleTimeout"]:
            over = threading.Event()
            threading.Thread(target=_keep_busy, args=(client, idle / 5, over), daemon=True).start()
            stack.callback(over.set)
        return Watch(client, self.limit, lambda: pods)


def _renamed(node: Any, old: str, new: str) -> Any:
    """The operator leaves selectors, and addresses of the scheduler, as they are written."""
    if isinstance(node, dict):
        return {
            key: new
            if (key, value) == ("dask.org/cluster-name", old)
            else _renamed(value, old, new)
            for key, value in node.items()
        }
    if isinstance(node, list):
        return [_renamed(each, old, new) for each in node]
    if isinstance(node, str):
        host = rf"(^|://|[\s=]){re.escape(old)}(?=-scheduler(\.[\w.-]+)?:\d+/?(\s|$))"
        return re.sub(host, rf"\g<1>{new}", node)
    return node


def _keep_busy(client: Any, seconds: float, over: threading.Event) -> None:
    """To the operator a cluster is idle whenever it has no task, as while the client commits."""
    while not over.wait(seconds):
        with suppress(Exception):  # the job itself reports a cluster that is gone
            client.submit(int, pure=False).result(timeout=seconds)
