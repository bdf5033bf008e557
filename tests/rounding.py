"""Tests with a threshold run under either rounding of points, and any seed, on any processor.

A processor's vector path chooses the rounding, and that changes an index as another seed would.
So that a test passes or fails alike everywhere, the path never chooses for these tests.
"""

import zlib
from importlib import import_module

import pytest

# Each rounding, and an instruction for 8-bit products that leads to it.
ROUNDINGS = {"coarse": "pmaddwd", "fine": "vpdpbusd"}


def pytest_addoption(parser):
    parser.addoption(
        "--rounding",
        nargs="+",
        choices=list(ROUNDINGS),
        help="run the tests marked threshold under each of these; fine is that of VNNI and ARM",
    )
    parser.addoption(
        "--seed", nargs="+", type=int, help="run the tests marked threshold with each of these"
    )


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "threshold(each_rounding=False): its bound must hold for any rounding and seed"
    )


@pytest.hookimpl(trylast=True)
def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("threshold"):
        option = metafunc.config.getoption
        roundings = option("rounding") or (marker.kwargs.get("each_rounding") and list(ROUNDINGS))
        if roundings and option("device") == "cpu":
            metafunc.parametrize("rounding", roundings, indirect=True)
        if option("seed"):
            metafunc.parametrize("build_seed", option("seed"), indirect=True, ids="seed{}".format)


@pytest.fixture(autouse=True)
def build_seed(request):
    return getattr(request, "param", 0)


@pytest.fixture(autouse=True)
def rounding(request):
    """By default, a case's name picks one. It holds in this process, and not in any worker."""
    if request.config.getoption("device") != "cpu" or not request.node.get_closest_marker(
        "threshold"
    ):
        return None
    by_name = list(ROUNDINGS)[zlib.adler32(request.node.name.encode()) % 2]
    chosen, points = (
        getattr(request, "param", by_name),
        import_module("annforge.kernels.cpu.points"),
    )
    request.getfixturevalue("monkeypatch").setattr(
        points, "ISA", points.ISA._replace(product=ROUNDINGS[chosen])
    )
    return chosen
