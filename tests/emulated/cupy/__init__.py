"""A strict stand-in for CuPy, whose kernels run in an emulator. See docs/testing.md."""

from . import cuda, device  # noqa: F401
from .array import ndarray  # noqa: F401
from .functions import *  # noqa: F403
from .raw import RawModule  # noqa: F401

__version__ = "14.1.0+emulated"


def get_default_memory_pool():
    return device.pool


def get_default_pinned_memory_pool():
    return device.pool
