"""Limits on memory and cores, in the layouts that Slurm, systemd and containers make."""

import pytest

from annforge.runtime.cgroups import core_limits, memory_limits

V1 = "36 25 0:31 {root} {folder}/memory rw,nosuid shared:9 - cgroup cgroup rw,memory"
V2 = "30 23 0:26 {root} {folder}/unified rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
UNLIMITED = 9223372036854771712


@pytest.mark.parametrize(
    ("groups", "root", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            "/",
            {
                "unified/slurm/job_7/step_0/memory.max": "max",
                "unified/slurm/job_7/memory.max": 500,
                "unified/slurm/memory.max": 900,
                "unified/slurm/job_8/memory.max": 100,
            },
        ),
        ("0::/", "/", {"unified/memory.max": 500}),
        ("0::/a:b", "/", {"unified/a:b/memory.max": "max", "unified/a:b/memory.high": 500}),
        (
            "5:cpu:/other\n4:memory:/slurm/job_7/step_0\n0::/",
            "/",
            {
                "memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
                "memory/slurm/job_7/memory.limit_in_bytes": 500,
                "memory/other/memory.limit_in_bytes": 100,
            },
        ),
        ("4:memory:/docker/c1/app", "/docker/c1", {"memory/app/memory.limit_in_bytes": 500}),
        ("4:memory:/", "/docker/c1", {"memory/memory.limit_in_bytes": 500}),
        ("4:memory:/pod/c1", "/pod/c1", {"memory/memory.stat": "hierarchical_memory_limit 500"}),
    ],
)
def test_the_tightest_limit_above_the_process_counts(tmp_path, groups, root, files):
    mounts = "\n".join(line.format(root=root, folder=tmp_path) for line in (V1, V2))
    for name, text in {"self/cgroup": groups, "self/mountinfo": mounts, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(memory_limits(tmp_path / "self")) == 500


def test_a_system_without_control_groups_has_no_limit(tmp_path):
    assert not list(memory_limits(tmp_path))


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/a/b", {"unified/a/b/cpu.max": "max 100000", "unified/a/cpu.max": "250000 100000"}),
        (
            "3:cpu,cpuacct:/a",
            {
                "cpu/a/cpu.cfs_quota_us": 300_000,
                "cpu/a/cpu.cfs_period_us": 100_000,
                "cpu/cpu.cfs_quota_us": -1,
                "cpu/cpu.cfs_period_us": 100_000,
            },
        ),
    ],
)
def test_a_quota_of_time_limits_the_cores(tmp_path, groups, files):
    lines = V1.replace("memory", "cpu") + ",cpuacct", V2
    mounts = "\n".join(line.format(root="/", folder=tmp_path) for line in lines)
    for name, text in {"self/cgroup": groups, "self/mountinfo": mounts, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert list(core_limits(tmp_path / "self")) == [3]
