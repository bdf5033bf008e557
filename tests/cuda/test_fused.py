"""The fused kernel gives the CPU's neighbours, and is used only once it has proved itself."""

import json

import cupy
import numpy as np
import pytest

from annforge import InputError
from annforge.diagnostics.mirror import Mirror
from annforge.kernels import cpu
from annforge.kernels.arrays import Groups, ScalarQuantizer
from annforge.kernels.cuda import trial
from tests.cuda.fixtures import run
from tests.support import contents, embeddings, good_params

BASE = embeddings(600)[0]
WRONG_LAYOUT = "a.x, b.x, a.y, b.y", "a.x, a.y, b.x, b.y"


@pytest.fixture
def untried(monkeypatch, tmp_path):
    """As on a new machine. Gives the file that will record the verdict."""
    monkeypatch.delenv(trial.CHOICE)
    monkeypatch.setattr(trial, "_record", lambda: tmp_path / "verdict.json")
    trial._verdict.cache_clear()
    yield tmp_path / "verdict.json"
    trial._verdict.cache_clear()


@pytest.mark.parametrize("architecture", [75, 80])
def test_it_gives_the_cpus_neighbours_with_no_race(kernels, emulate, monkeypatch, architecture):
    monkeypatch.setenv(trial.CHOICE, "fused")
    emulate(architecture=architecture, detect_races=True)
    rng, products = np.random.default_rng(architecture), cupy.device.counts["half_products"]
    for dim, k in ((3, 1), (64, 8), (130, 5)):
        rows = rng.integers(-127, 128, (400, dim)).astype(np.float32)
        points = cpu.scalar_quantize(rows, ScalarQuantizer(np.zeros(dim), 1.0, quantized=True))
        asking, among = (
            Groups.of_sizes(rng.permutation(400)[: sum(sizes)].astype(np.int32), sizes)
            for sizes in rng.permuted([[0, 1, 31, 32, 33, 140]] * 2, axis=1)
        )
        ours, theirs = (
            each.nearest(points, asking, points, among, k) for each in (Mirror(kernels, set()), cpu)
        )
        np.testing.assert_array_equal(ours.costs, theirs.costs)
        untied = np.diff(theirs.costs, prepend=-1, append=np.inf) > 0
        untied = untied[:, 1:] & untied[:, :-1]
        np.testing.assert_array_equal(ours.ids[untied], theirs.ids[untied])
    assert cupy.device.counts["half_products"] == products


def test_it_passes_the_contract_and_builds_the_same_index(kernels, build, monkeypatch):
    by_cublas = build(BASE, good_params("vamana"), shard_rows=300)
    monkeypatch.setenv(trial.CHOICE, "fused")
    run(kernels, "nearest", "int8")
    assert contents(build(BASE, good_params("vamana"), shard_rows=300)) == contents(by_cublas)


@pytest.mark.parametrize("faster", ["fused", "cublas"])
def test_the_faster_way_is_kept_and_recorded(kernels, untried, monkeypatch, faster):
    quick = trial.fused_nearest if faster == "fused" else trial.tiled_nearest
    monkeypatch.setattr(trial, "_seconds", lambda way: 1 if way.func is quick else 2)
    assert trial.prefers_fused() == (faster == "fused")
    assert json.loads(untried.read_text())["problem"] is None
    trial._verdict.cache_clear()
    monkeypatch.setattr(trial, "run_trial", None)
    assert trial.prefers_fused() == (faster == "fused")


@pytest.mark.parametrize(
    ("fault", "told"),
    [(WRONG_LAYOUT, "gives wrong neighbours"), (("drop_first(best);", "?"), "fails with Compile")],
)
def test_a_faulty_kernel_is_passed_over(build, plant, untried, monkeypatch, caplog, fault, told):
    untried.write_text("[")  # a damaged record counts for nothing
    plant("fused.cu", *fault)
    index = build(BASE, good_params("ivf-flat"))
    assert f"the fused kernel {told}" in caplog.text and told in untried.read_text()
    monkeypatch.setenv(trial.CHOICE, "cublas")
    assert contents(index) == contents(build(BASE, good_params("ivf-flat")))


def test_an_unknown_choice_is_refused(monkeypatch):
    monkeypatch.setenv(trial.CHOICE, "fast")
    with pytest.raises(InputError, match="use fused or cublas"):
        trial.prefers_fused()
