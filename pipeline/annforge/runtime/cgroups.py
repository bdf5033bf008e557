"""The limits of this process's control group and of those above it, in versions 1 and 2."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ..kernels.arrays import ceil_div

_LIMIT_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")


def memory_limits(process: Path = Path("/proc/self")) -> Iterator[int]:
    """Slurm and systemd put a job several groups deep, and limit one of those on the way."""
    for folder in _groups(process, "memory"):
        for name in _LIMIT_FILES:
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((folder / name).read_text())
        for line in _lines(folder / "memory.stat"):  # version 1 tells of groups out of sight
            if line.startswith("hierarchical_memory_limit "):
                yield int(line.split()[1])


def core_limits(process: Path = Path("/proc/self")) -> Iterator[int]:
    """A quota is so much time in each period, and a part of a core counts as one."""
    for folder in _groups(process, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            words = " ".join(line for name in names for line in _lines(folder / name)).split()
            if len(words) == 2 and all(map(str.isdigit, words)):  # not "max", or -1
                yield ceil_div(int(words[0]), int(words[1]))


def _groups(process: Path, controller: str) -> Iterator[Path]:
    groups = {}
    for line in _lines(process / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _lines(process / "mountinfo"):
        mount, _, system = line.partition(" - ")
        (root, folder), kind = mount.split()[3:5], system.split()[0]
        if kind in groups and (kind == "cgroup2" or controller in system.split()[-1].split(",")):
            # A container may have only its own group mounted.
            inner = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else Path()
            yield from (folder / group for group in (inner, *inner.parents))


def _lines(file: Path) -> list[str]:
    with suppress(OSError):
        return file.read_text(errors="surrogateescape").splitlines()
    return []
