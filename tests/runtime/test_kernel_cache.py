"""Compiled kernels on disk. Each new dispatcher stands for a new process."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pytest

from annforge.kernels.cpu import jit


def total(values):
    found = 0.0
    for value in values:
        found += value
    return found


def is_loaded(dtype="float32"):
    kernel = jit.kernel(total)
    assert kernel(np.arange(5, dtype=dtype)) == 10
    return bool(kernel.stats.cache_hits)


@pytest.fixture
def folders(monkeypatch):
    with tempfile.TemporaryDirectory() as root:
        os.chmod(root, 0o755)
        monkeypatch.setattr(jit, "_FOLDERS", [Path(root, "first"), Path(root, "second")])
        yield jit._FOLDERS


def flipped(data):
    return data[:500] + bytes([data[500] ^ 1]) + data[501:]


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda data: data[:-9], lambda data: bytes(len(data)), flipped]
)
def test_a_damaged_file_is_compiled_and_saved_again(folders, damage):
    assert not is_loaded()
    (file,) = folders[0].glob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert [is_loaded(), is_loaded()] == [False, True]


def test_one_signatures_code_is_never_taken_for_anothers(folders):
    assert not is_loaded("float32") and not is_loaded("int64")
    one, other = folders[0].glob("*.nbc")
    one.write_bytes(other.read_bytes())
    assert {is_loaded("float32"), is_loaded("int64")} == {False, True}


def test_a_warm_cache_is_used_where_nothing_can_be_written(folders):
    assert not is_loaded()
    for path in (*folders[0].iterdir(), folders[0], folders[0].parent):
        path.chmod(0o555)
    kernel, user = jit.kernel(total), os.geteuid()
    os.seteuid(user or 65534)  # root may write anywhere
    try:
        with pytest.raises(PermissionError):
            (folders[0] / "new").touch()
        assert kernel(np.ones(3, "float32")) == 3
        assert kernel(np.ones(4, "float64")) == 4
    finally:
        os.seteuid(user)
    assert len(kernel.stats.cache_hits) == len(kernel.stats.cache_misses) == 1


def test_the_second_folder_serves_where_the_first_cannot_be_made(folders):
    folders[0].touch()
    assert [is_loaded(), is_loaded()] == [False, True]
