import os
import shutil
import sys
from collections import Counter
from itertools import count
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pytest
from hypothesis import settings

import annforge
from annforge.cli import main
from benchmarks import peers

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support")
pytest_plugins = ["tests.rounding"]
# Kinds that share most of their stages and kernels.
FAMILIES = {
    "ivf-flat": "ivf",
    "ivf-sq": "ivf",
    "ivf-pq": "ivf",
    "ivf-rabitq": "ivf",
    "vamana": "graph",
    "cagra": "graph",
}


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        default="cpu",
        choices=["cpu", "cuda", "emulated"],
        help="cuda runs the tests marked each_device; emulated runs those and tests/cuda",
    )
    parser.addoption(
        "--quick", action="store_true", help="a few cases of each test, with every kind"
    )
    parser.addoption("--clusters", action="store_true", help="run tests/cluster, and nothing else")
    parser.addoption("--cases", type=int, default=8, help="random cases for each kernel check")


def pytest_configure(config):
    config.addinivalue_line("markers", "thinned: --quick runs one kind of each family")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, and starve the other tests
    os.environ["OMP_NUM_THREADS"] = "1"  # and so do the engines'
    os.environ["ANNFORGE_STORAGE_TIMEOUT"] = "2"  # or storage that is down is tried for minutes
    if not config.getoption("clusters") and _has_room_in_memory():
        os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", "/dev/shm")  # no sync then waits for a disk
    # So that no S3 client ever looks for real credentials, or for any other host.
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(
        AWS_ENDPOINT_URL="http://127.0.0.1:9",
        AWS_ACCESS_KEY_ID="dummy-key",
        AWS_SECRET_ACCESS_KEY="dummy-secret",
        AWS_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
    )
    if config.getoption("device") == "emulated":  # child processes get the stand-in too
        folder = str(Path(__file__).parent / "emulated")
        sys.path.insert(0, folder)
        os.environ["ANNFORGE_GPU_NEAREST"] = "cublas"  # or a trial's times would decide
        os.environ.update(
            PYTHONPATH=folder, CUDA_VISIBLE_DEVICES="0", DASK_CUDA_TEST_DISABLE_DEVICE_SPECIFIC="1"
        )
        config.pluginmanager.import_plugin("tests.cuda.fixtures")
    if config.getoption("device") == "cpu":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


def _has_room_in_memory():
    if not os.path.isdir("/dev/shm") or os.statvfs("/dev/shm").f_flag & os.ST_NOEXEC:
        return False
    return shutil.disk_usage("/dev/shm").free > 8 * 2**30


def pytest_ignore_collect(collection_path, config):
    if collection_path == Path(__file__).parent / "cluster" and not config.getoption("clusters"):
        return True
    is_cuda = collection_path == Path(__file__).parent / "cuda"
    return True if is_cuda and config.getoption("device") != "emulated" else None


def pytest_collection_modifyitems(config, items):
    if config.getoption("device") != "cpu":
        items[:] = [
            test
            for test in items
            if test.get_closest_marker("each_device") or test.path.parent.name == "cuda"
        ]
    if config.getoption("clusters"):
        items[:] = [test for test in items if test.path.parent.name == "cluster"]
    if config.getoption("quick"):
        items[:] = _quick_cases(items)


def _quick_cases(items):
    """One case of each test for each kind. A test marked `thinned` may need fewer."""
    cases, chosen, uses = {}, [], Counter()
    for test in items:
        kind = _parameters(test).get("kind")
        if kind == "nn-descent" and test.path.parent.name not in ("cuda", "cluster"):
            continue  # the slowest to emulate. It searches as flat does, and has its own tests
        if test.get_closest_marker("thinned"):
            cases.setdefault(test.originalname, []).append(test)
        else:
            cases.setdefault((test.originalname, kind) if kind else test, []).append(test)
    for turn, own in enumerate(cases.values()):
        is_thinned = own[0].get_closest_marker("thinned")
        chosen += _covering(own, uses) if is_thinned else [own[turn % len(own)]]
    return chosen


def _covering(cases, uses):
    """Cases with each value of each parameter, and one kind of each family. Kinds take turns."""

    def values(test):
        named = ((name, str(each)) for name, each in _parameters(test).items())
        return {(name, FAMILIES.get(each, each)) for name, each in named}

    def merit(test):
        return len(values(test) & missing), -uses[_parameters(test).get("kind")]

    missing = set().union(*map(values, cases))
    while missing:
        yield (best := max(cases, key=merit))
        missing -= values(best)
        uses[_parameters(best).get("kind")] += 1


def _parameters(test):
    return test.callspec.params if hasattr(test, "callspec") else {}


@pytest.fixture(scope="session")
def device(request):
    return "cpu" if request.config.getoption("device") == "cpu" else "cuda"


@pytest.fixture(scope="session")
def kernels(device):
    from annforge.runtime.runner import local_kernels  # Zarr imports CuPy, so not before now

    return local_kernels(device)


@pytest.fixture(autouse=True)
def _one_thread_for_thresholds(request):
    """Small builds then take a third less time. test_contract.py shows that they are the same."""
    if not request.node.get_closest_marker("threshold"):
        yield
        return
    from annforge.runtime.runner import local_kernels

    with mock.patch("annforge.runtime.runner.CPU_COUNT", 1):
        yield
    local_kernels("cpu")  # which gives them all their threads again


@pytest.fixture
def build(tmp_path, device, build_seed):
    """annforge.build, into a new folder each time."""
    numbers, defaults = count(), {"device": device, "seed": build_seed}
    return lambda source, params, **options: annforge.build(
        source, tmp_path / f"index-{next(numbers)}", params, **defaults | options
    )


@pytest.fixture(scope="session")
def _built():
    return {}


@pytest.fixture
def shared_build(_built, tmp_path_factory, device, rounding, build_seed):
    """The same, but made once for all the tests that ask for it. They must not change it."""

    def build(rows, params):
        key = hash(rows.tobytes()), rows.shape, rows.dtype, repr(params), rounding, build_seed
        if key not in _built:
            folder = tmp_path_factory.mktemp("shared") / "index"
            _built[key] = annforge.build(rows, folder, params, device=device, seed=build_seed)
        return _built[key]

    return build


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


@pytest.fixture(scope="session")
def faiss():
    """Searches folders with the real Faiss; results are by folder."""
    _engine("faiss", has_wheel=True)

    def search(queries, *folders, k=10, effort=0, how="read"):
        found = peers.search("faiss_search", queries, how, k, effort, 1, *folders, timeout=120)
        return {name: values[:, 0] for name, values in found.items()}

    return search


@pytest.fixture(scope="session")
def hnswlib():
    """Searches folders with stock hnswlib, and then adds the queries; results are by folder."""
    _engine("hnswlib", has_wheel=True)
    return lambda space, queries, *folders, k=10, ef=64: peers.search(
        "hnswlib_search", queries, space, k, ef, *folders, timeout=120
    )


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
