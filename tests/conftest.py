import os
from itertools import count
from typing import NamedTuple

import pytest
from hypothesis import settings

import annforge
from annforge.cli import main
from annforge.runtime.runner import local_kernels
from benchmarks import peers

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support")


@pytest.fixture(scope="session")
def kernels():
    return local_kernels()


@pytest.fixture
def build(tmp_path):
    """annforge.build, into a new folder each time."""
    numbers = count()
    return lambda source, params, **options: annforge.build(
        source, tmp_path / f"index-{next(numbers)}", params, **options
    )


def _engine(name, has_wheel):
    try:
        peers.interpreter(name)
    except peers.UnavailableError as error:
        if has_wheel and os.environ.get("CI"):
            pytest.fail(f"{error}, but it has a wheel for this machine")
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def diskann():
    """Searches folders with the real diskannpy; results are by folder."""
    _engine("diskann", peers.HAS_DISKANN_WHEEL)

    def search(layout, queries, *folders, k=10, width=100):
        found = peers.search("diskann_search", queries, layout, k, width, 1, *folders, timeout=120)
        return found["ids"][:, 0], found["distances"][:, 0]

    return search


@pytest.fixture(scope="session")
def scann():
    """Searches folders with the real ScaNN; results are by folder."""
    _engine("scann", peers.HAS_SCANN_WHEEL)

    def search(queries, *folders, k=10, probes=20):
        found = peers.search("scann_search", queries, k, probes, *folders, timeout=120)
        return {name: values[:, 0] for name, values in found.items()}

    return search


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in a new folder. An unexpected exception fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        with pytest.raises(SystemExit) as ended:
            main([*line.split(), *map(str, more)])
        return Ran(ended.value.code, *capsys.readouterr())

    return run
