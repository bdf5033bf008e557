"""The main conftest.py loads these, once `cupy` is the stand-in."""

import cupy
import numpy as np
import pytest

from annforge.diagnostics.checks import CHECKS
from annforge.diagnostics.mirror import Mirror
from annforge.kernels.cuda import launch, sources


def run(kernels, check, dtype="float32", seed=0):
    CHECKS[check](Mirror(kernels, set()), np.random.default_rng(seed), dtype)


def _forget_modules():
    launch._module.cache_clear()
    launch._kernel.cache_clear()


@pytest.fixture
def plant(monkeypatch):
    """Changes the source that is compiled, but not what the launcher believes it declares."""

    def change(file, old, new):
        assert old in sources.source(file)
        real = sources.source
        monkeypatch.setattr(
            launch, "source", lambda f, p: real(f, p).replace(old, new) if f == file else real(f, p)
        )
        _forget_modules()

    yield change
    _forget_modules()


@pytest.fixture
def emulate(monkeypatch):
    """Changes the emulator's settings."""

    def change(**settings):
        for name, value in settings.items():
            monkeypatch.setattr(cupy.device.settings, name, value)
        _forget_modules()

    yield change
    _forget_modules()
