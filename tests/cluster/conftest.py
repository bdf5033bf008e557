"""Buckets behind a proxy: on SeaweedFS where it can be installed, and on moto."""

import pytest

from annforge.storage import remote, retries
from annforge.storage.files import location_of
from benchmarks.peers import UnavailableError
from benchmarks.s3 import Proxy, seaweed
from tests.cluster.components import free_port, moto


@pytest.fixture(scope="session")
def _moto():
    with moto("127.0.0.1", port := free_port()):
        yield port


@pytest.fixture(scope="session")
def _seaweed(request):
    try:
        with seaweed() as port:
            yield port
    except UnavailableError as error:
        print(f"{error}, so moto stands in for it")
        yield request.getfixturevalue("_moto")


@pytest.fixture
def server():
    """A test chooses others by having a parameter of this name."""
    return "seaweed"


@pytest.fixture
def proxy(server, request):
    with Proxy(request.getfixturevalue(f"_{server}")) as running:
        yield running


@pytest.fixture
def s3(proxy, monkeypatch, tmp_path):
    """A new prefix."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
    monkeypatch.setattr(retries, "_FIRST_WAIT", 0.005)
    remote._store.cache_clear()
    return location_of(f"s3://test/{tmp_path.name}")
