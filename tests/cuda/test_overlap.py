"""While one task computes, the next is read and the last is written. Only the order is tested."""

import threading
from collections import Counter

import cupy
import pytest

import annforge
from annforge.indexes.ivf.pq.codes import ProductCodes
from annforge.runtime.budget import Budget
from annforge.stages.coarse_quantizer import Assigner
from annforge.stages.graph.sharding.fresh import FreshBuild
from annforge.storage.messages import Inbox
from annforge.storage.shuffle import Shuffle
from tests.support import assert_sound, embeddings, good_params

BASE = embeddings(900)[0]


class Events:
    """Counts the calls of some methods as they begin and end, and lets one wait for others."""

    def __init__(self, monkeypatch):
        self.counts, self._change, self._patch = Counter(), threading.Condition(), monkeypatch

    def watch(self, owner, method, name, waits_until=lambda *_: True):
        original = getattr(owner, method)

        def watched(*arguments, **options):
            with self._change:
                self.counts[f"{name} began"] += 1
                self._change.notify_all()
                assert self._change.wait_for(lambda: waits_until(*arguments), 60), self.counts
            result = original(*arguments, **options)
            with self._change:
                self.counts[f"{name} ended"] += 1
                self._change.notify_all()
            return result

        self._patch.setattr(owner, method, watched)


@pytest.fixture
def events(monkeypatch):
    return Events(monkeypatch)


def test_a_shard_that_needs_the_whole_gpu(build, events, monkeypatch):
    """Each wait would never end if the tasks ran one after another."""
    monkeypatch.setattr(Budget, "gpu_bytes", lambda budget, _: budget.usable)
    counts = events.counts

    def alone_and_the_next_is_read(*_):
        assert counts["compute began"] == counts["compute ended"] + 1
        return counts["range ended"] >= 3 * min(3, counts["compute began"] + 1)  # three to a shard

    def the_next_computes(shuffle, *_):
        return shuffle.name == "rows" or counts["compute began"] >= min(
            3, counts["write began"] - 2
        )

    events.watch(Inbox, "_read", "range")
    events.watch(FreshBuild, "build_subgraph", "compute", alone_and_the_next_is_read)
    events.watch(Shuffle, "send", "write", the_next_computes)
    assert_sound(build(BASE, good_params("vamana"), shard_rows=300))
    assert counts["compute ended"] == 3 and counts["write ended"] == 6


@pytest.mark.parametrize("kind", ["ivf-pq", "scann"])
def test_tasks_share_the_gpu_and_the_model(build, events, kind):
    counts, stages = events.counts, []

    def another_has_begun(*_):
        return stages[-1] != "encode" or counts["assign began"] >= 2

    def tell(stage, done, total):
        if done == 0:
            stages.append(stage), stage == "encode" and counts.clear()

    events.watch(Assigner, "nearest", "assign", another_has_begun)
    events.watch(Assigner, "__init__", "centroids")
    events.watch(ProductCodes, "__init__", "codebook")
    assert_sound(build(BASE, good_params(kind), shard_rows=150, progress=tell))
    assert counts["assign ended"] == 6 and counts["centroids ended"] == 1
    assert counts["codebook ended"] == (kind == "ivf-pq")


def test_a_gpu_gets_tasks_of_millions_of_rows():
    machine = {"shape": (10**8, 128), "dtype": "uint8", "memory": "256GB", "gpu_memory": "80GB"}
    for params in (annforge.IvfPqParams(), annforge.ScannParams()):
        stages = annforge.plan(None, params, **machine)["stages"]
        assert [stage["tasks"] for stage in stages if stage["name"] == "encode"] <= [50]


def test_a_job_gives_back_the_gpus_memory(build):
    before = cupy.device.counts["releases"], cupy.device.pool.used
    build(BASE, good_params("ivf-pq"))
    assert cupy.device.counts["releases"] > before[0] and cupy.device.pool.used <= before[1]
