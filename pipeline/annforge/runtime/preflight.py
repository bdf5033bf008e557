"""Before it gets any work, a worker must have the same software, and reach the job's storage."""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Collection, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path

from ..errors import InputError, notice
from ..storage.files import Location, exists, location_of, write_file
from ..storage.requests import concurrently
from .watch import Watch

# How many numbers of a version must match. The second may still change a result's last bits.
_LIBRARIES = {"python": ("Python", 2), "numpy": ("NumPy", 1), "numba": ("Numba", 1)}


@cache
def code_version() -> str:
    """The version and a digest of the source, since two checkouts may share a version."""
    files = sorted(
        file
        for file in Path(__file__).parents[1].rglob("*")
        if file.suffix in (".py", ".cu", ".cuh")
    )
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files))
    return f"{version('annforge')}+{digest.hexdigest()[:8]}"


def require_same_software(watch: Watch, among: Collection[str] | None = None) -> list[str]:
    """Returns the workers that answered. Versions come first, since Dask reports those itself."""
    versions = watch.call(watch.client.get_versions, packages=["numba"])
    workers = {
        worker: found["packages"]
        for worker, found in versions["workers"].items()
        if among is None or worker in among
    }
    differing = {}
    for worker, packages in workers.items():
        for package, (name, numbers) in _LIBRARIES.items():
            ours = _release(versions["client"]["packages"][package])
            theirs = _release(packages.get(package))
            if ours.split(".")[:numbers] != theirs.split(".")[:numbers]:
                raise InputError(_mismatch(name, ours, worker, theirs))
            if ours != theirs:
                differing[name, theirs] = _mismatch(name, ours, worker, theirs)
    notice(*(f"{text}, or results may depend on who ran a task" for text in differing.values()))
    codes = watch.run(_code_on_worker, on=list(workers))
    for worker, code in codes.items():
        if code != code_version():
            found = f"none that fits ({code})" if isinstance(code, Exception) else code
            raise InputError(_mismatch("annforge", code_version(), worker, found))
    return list(codes)


def _release(full: str | None) -> str:
    return ".".join(full.split(".")[:2]) if full else "none"


def _mismatch(name: str, ours: str, worker: str, theirs: str) -> str:
    return (
        f"this is {name} {ours}, but the worker {worker} has {theirs}; "
        "install the same on every worker"
    )


def _code_on_worker() -> str:
    return code_version()


def require_access(
    watch: Watch, workers: list[str], inputs: Sequence[Location], output: Location | None
) -> list[str]:
    """They will write in the folder `output`, which exists. Returns the workers that answered."""
    probes = [output / f"probe-{uuid.uuid4().hex}"] if output else []
    try:
        for probe in probes:
            write_file(probe, b"?", sync="never")
        problems = watch.run(_problem, list(map(str, inputs)), list(map(str, probes)), on=workers)
    finally:
        for probe in probes:
            probe.unlink(missing_ok=True)
    for worker, problem in problems.items():
        if problem:
            raise InputError(
                f"the worker {worker} {problem}; give every worker the same paths and credentials"
            )
    return list(problems)


async def _problem(inputs: list[str], probes: list[str]) -> str | None:
    import asyncio

    def attempt() -> str | None:
        try:
            places = list(map(location_of, inputs + probes))
            seen = concurrently(exists, places, places[-1] if places else None)
            for location, is_seen in zip(inputs + probes, seen, strict=True):
                if not is_seen:
                    return f"cannot see {location.partition('/annforge-scratch')[0]}"
            for probe in probes:  # a store may make the writers of one key wait for each other
                write_file(own := location_of(f"{probe}-{uuid.uuid4().hex}"), b"!", sync="never")
                own.unlink(missing_ok=True)
        except (OSError, InputError) as error:
            return f"cannot use the storage ({error})"
        return None

    return await asyncio.to_thread(attempt)  # slow storage must not stop the heartbeat
