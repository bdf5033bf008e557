"""What is asked of the Dask operator. A local cluster stands in for the one that it would start."""

import sys
import threading
from types import SimpleNamespace

import pytest
from distributed import LocalCluster

from annforge.runtime.cluster import Resources, read_cluster_file, start
from tests.cluster.components import wait_until
from tests.runtime.test_waiting import LOOPBACK
from tests.support import ROOT

EXAMPLE = (ROOT / "cluster_configs/kubernetes/dask-cluster.yaml").read_text()


@pytest.fixture
def described(tmp_path):
    def write(manifest=EXAMPLE):
        (tmp_path / "manifest.yaml").write_text(manifest)
        (tmp_path / "k.toml").write_text("type = 'kubernetes'\nmanifest = 'manifest.yaml'")
        return str(tmp_path / "k.toml")

    return write


@pytest.fixture
def operate(monkeypatch):
    monkeypatch.setattr("annforge.runtime.cluster_file.find_spec", lambda name: name)
    return lambda kind: monkeypatch.setitem(
        sys.modules, "dask_kubernetes.operator", SimpleNamespace(KubeCluster=kind)
    )


def test_each_job_has_a_cluster_of_its_own_that_ends_when_idle(described):
    address = "tcp://annforge-scheduler.search.svc:8786"
    manifest = EXAMPLE.replace("[dask, worker,", f"[dask, worker, '{address}',")
    kubernetes = read_cluster_file(described(manifest))
    first, second = kubernetes.resource(), kubernetes.resource()
    name, spec = first["metadata"]["name"], first["spec"]
    assert name.startswith("annforge-") and name != second["metadata"]["name"]
    assert spec["scheduler"]["service"]["selector"]["dask.org/cluster-name"] == name
    (worker,) = spec["worker"]["spec"]["containers"]
    assert worker["args"][2] == f"tcp://{name}-scheduler.search.svc:8786"
    assert worker["image"] == "annforge" and "annforge-storage" in str(worker["envFrom"])
    assert spec["idleTimeout"] == 600


def test_a_cluster_is_not_idle_while_its_client_lives(described, operate):
    made = []

    class Started(LocalCluster):
        def __init__(self, **_):
            super().__init__(n_workers=1, processes=False, **LOOPBACK)
            made.append(self.scheduler)

    operate(Started)
    file = described(EXAMPLE.replace("\nspec:\n", "\nspec:\n  idleTimeout: 1\n"))
    with start(Resources(cluster=file, device="cpu"), None, None):
        seen = set()  # what the operator asks for, and compares with idleTimeout
        wait_until(lambda: seen.add(made[0].check_idle()) or len(seen - {None}) > 1)
    assert made[0].status.name == "closed"


def test_a_cluster_whose_scheduler_never_starts_is_deleted(described, operate, caplog):
    deleted = threading.Event()

    class Pending:
        def __init__(self, **_):
            deleted.wait(60)

        def close(self, timeout):
            deleted.set()

    operate(Pending)
    with (
        pytest.raises(TimeoutError, match=r"the scheduler of annforge-\w+ has not started"),
        start(Resources(cluster=described(), worker_timeout=0.1), None, None),
    ):
        pass
    assert deleted.is_set() and "kubectl describe pods" in caplog.text
