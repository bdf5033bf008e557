"""Compiled kernels on disk. Each new dispatcher stands for a new process."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from annforge.indexes import KINDS, kind_named
from annforge.kernels.cpu import jit
from annforge.kernels.cpu.ahead import calls
from tests.support import embeddings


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


def test_a_second_process_compiles_what_a_first_build_will_ask_for(tmp_path):
    """With the build's own types, or the work would be wasted."""
    ahead, kernels = "annforge.kernels.cpu.ahead", kind_named("vamana").late_kernels
    assert {name for kind in KINDS for name in kind_named(kind).late_kernels} <= set(calls("f4"))
    np.save(tmp_path / "base.npy", embeddings(500)[0])
    script = f"""
import runpy, sys, numba, annforge
def signatures():
    return {{
        (module, name, str(each))
        for module in sys.modules if module.startswith("annforge.kernels.cpu")
        for name, kernel in vars(sys.modules[module]).items() if name.startswith("_")
        if isinstance(kernel, numba.core.dispatcher.Dispatcher) and hasattr(kernel._cache, "locked")
        for each in kernel.signatures
    }}
annforge.build("base.npy", "index", annforge.VamanaParams(), device="cpu", memory="1GB")
needed, sys.argv = signatures(), ["", "float32", *{kernels}]
runpy.run_module("{ahead}", run_name="__main__")
assert len(needed) > 10 and signatures() == needed, signatures() - needed
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
