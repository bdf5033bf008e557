"""The contract of the kernels: each against plain NumPy, on ragged sizes and with ties.

A check draws its case from `rng`. `annforge doctor` runs a few of each, and the tests many more.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..mirror import Mirror
from . import graphs, quantizers, rabitq, rows, searches

DTYPES = ("float32", "int8", "uint8")
CHECKS: dict[str, Callable[[Mirror, np.random.Generator, str], None]] = {
    name.removeprefix("check_"): check
    for module in (rows, searches, graphs, quantizers, rabitq)
    for name, check in vars(module).items()
    if name.startswith("check_")
}
