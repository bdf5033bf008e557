"""Where annforge keeps what it may lose: compiled kernels, a GPU's trial, and workers' logs."""

from __future__ import annotations

import os
from pathlib import Path


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "annforge")
