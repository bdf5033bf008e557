"""Before any work: every worker runs the same code, and can reach the job's storage."""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..storage.files import Place, exists, place_of, write_file


@cache
def code_version() -> str:
    """With a digest of the source, since two checkouts may share a version number."""
    files = sorted(
        file
        for file in Path(__file__).parents[1].rglob("*")
        if file.suffix in (".py", ".cu", ".cuh")
    )
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files))
    return f"{version('annforge')}+{digest.hexdigest()[:8]}"


def require_same_code(client: Any) -> None:
    def ask() -> str:  # sent by value, so it runs even where annforge is missing
        try:
            return __import__("annforge.runtime.preflight").runtime.preflight.code_version()
        except (ImportError, AttributeError):
            return "none that fits"

    for worker, found in client.run(ask).items():
        if found != code_version():
            raise InputError(
                f"this is annforge {code_version()}, but the worker {worker} has {found}; "
                "install the same on every worker"
            )


def require_access(client: Any, inputs: Sequence[Place], output: Place) -> None:
    """`output` is a folder that exists, and that workers will write in."""
    token = output / f"probe-{uuid.uuid4().hex}"
    write_file(token, b"?")
    try:
        problems = client.run(_problem, [*map(str, inputs), str(token)])
    finally:
        token.unlink(missing_ok=True)
    for worker, problem in problems.items():
        if problem:
            raise InputError(
                f"the worker {worker} {problem}; give every worker the same paths and credentials"
            )


async def _problem(places: list[str]) -> str | None:
    import asyncio

    def attempt() -> str | None:
        try:
            for place in places:
                if not exists(place_of(place)):
                    return f"cannot see {place.partition('/annforge-scratch')[0]}"
            write_file(place_of(places[-1]), b"!")
        except (OSError, InputError) as error:
            return f"cannot use the storage ({error})"
        return None

    return await asyncio.to_thread(attempt)  # slow storage must not stop the heartbeat
