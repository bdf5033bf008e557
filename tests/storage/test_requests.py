"""Requests overlap on object storage, within the spare bytes, and never on a file system."""

import threading
from pathlib import Path

import pytest

from annforge.storage import requests
from annforge.storage.receipts import Extent, note_written, with_receipt
from annforge.storage.remote import Remote
from annforge.storage.requests import SPARE_BYTES, concurrently, read_ahead, write_behind

BUCKET = Remote.parse("s3://test/never-asked")


@pytest.fixture(autouse=True)
def _all_spare_bytes_come_back():
    requests.allow_spare(SPARE_BYTES)
    yield
    assert requests._spare._held == 0


def test_requests_overlap_only_on_object_storage():
    meeting = threading.Barrier(4, timeout=20)
    assert concurrently(lambda n: (meeting.wait(), n)[1], range(12), BUCKET, 4) == list(range(12))
    here = threading.get_ident()
    assert concurrently(lambda _: threading.get_ident(), range(3), Path()) == [here] * 3


@pytest.mark.parametrize(("share", "started"), [(8, 3), (2, 2), (0.5, 1)])
def test_reading_ahead_is_bounded(share, started):
    read = []
    stream = read_ahead(read.append, range(99), BUCKET, int(SPARE_BYTES / share))
    next(stream)
    stream.close()
    assert sorted(read) == list(range(started))
    with pytest.raises(ZeroDivisionError):
        list(read_ahead(lambda n: 1 / (n - 5), range(99), BUCKET, int(SPARE_BYTES / share)))


def test_a_task_ends_with_its_writes():
    worked = threading.Event()

    def write():
        assert worked.wait(20)
        note_written(BUCKET, Extent(0, 1, 2))

    def task():
        write_behind(write, BUCKET, SPARE_BYTES)
        write_behind(worked.set, BUCKET, 1)
        assert worked.is_set()  # there were no spare bytes for the second

    assert with_receipt(task, sync=False).written == [(BUCKET, (0, 1, 2))]
    with pytest.raises(ZeroDivisionError):
        with_receipt(lambda: write_behind(lambda: 1 / 0, BUCKET, 1), sync=False)
