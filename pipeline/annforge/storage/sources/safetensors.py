"""safetensors: a JSON header, and then each tensor's values as they are.

Its library maps only local files, and has no bfloat16 for NumPy, so the header is read here.
"""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

from ..files import Location
from .base import Source
from .choice import ArrayChoice, Member
from .failures import reading
from .raw import RawSource

_LONGEST_HEADER = 100_000_000  # the format's own limit
_DTYPES = {
    "BF16": "V2",
    "BOOL": "?",
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)},
}


def open_safetensors(path: Location, wanted: ArrayChoice) -> Source:
    with reading(path, "safetensors") as file:
        size = int.from_bytes(file.read(8), "little")
        header = json.loads(file.read(min(size, _LONGEST_HEADER)))
        header.pop("__metadata__", None)
        name = wanted.among(path, {name: _member(each) for name, each in header.items()})
        tensor, (start, stop) = header[name], header[name]["data_offsets"]
        if tensor["dtype"] not in _DTYPES:
            raise ValueError(f"{name} holds {tensor['dtype']}, which annforge does not read")
        dtype, shape = np.dtype(_DTYPES[tensor["dtype"]]), tuple(tensor["shape"])
        if start < 0 or stop - start != math.prod(shape) * dtype.itemsize:
            raise ValueError(f"the offsets of {name} do not fit its shape")
        source = RawSource(path, 8 + size + start, shape, dtype)
    source.array = name
    return source


def _member(tensor: dict[str, Any]) -> Member:
    holds, shape = tensor["dtype"], tuple(tensor["shape"])
    ndim = len(shape) if holds in _DTYPES else None
    return Member(ndim, "F" in holds, f"{holds} in the shape {shape}")
