import json

import pytest

from annforge.kernels import Kernels

NOT_KERNELS = {"xp", "put", "get", "stream", "use_threads", "for_each"}
NOT_IN_A_BUILD = {"beam_walk", "look_up"}


@pytest.mark.each_device
def test_the_doctor_runs_every_kernel(cli, device):
    ran = cli(f"doctor --json --device {device} --rows 300")
    report = json.loads(ran.out)
    assert (ran.status, report["ok"]) == (0, True), report
    assert report["cpu"]["vector_path"] and report["cpu"]["blas"] and report["versions"]["dask"]
    assert bool(report["gpus"]) == (device == "cuda")
    for run in report["checks"]:
        assert {*run["kernels"], *NOT_KERNELS} == {n for n in vars(Kernels) if n[0] != "_"}
        timings = run["timings"]
        assert len(timings["build_seconds"]) == 6 and min(timings["build_seconds"].values()) > 0
        assert {*timings["kernel_seconds"], *NOT_IN_A_BUILD} >= {*run["kernels"]}


def test_the_doctor_names_a_wrong_kernel_and_a_missing_gpu(cli, kernels, monkeypatch):
    monkeypatch.setattr(kernels, "soar", lambda rows, centroids, labels, *_: labels)
    ran = cli("doctor")
    assert ran.status == 1
    assert "cpu: 3 checks FAILED" in ran.out and "  soar (int8): " in ran.out
    assert "No GPU: " in ran.out
