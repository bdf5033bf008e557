"""The .cu files, and what their kernels declare."""

from __future__ import annotations

import re
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

FOLDER = Path(__file__).parent
OPTIONS = ("--std=c++17",)
DTYPES: dict[str, Any] = {
    "bool": np.bool_, "i8": np.int8, "u8": np.uint8, "u16": np.uint16, "int": np.int32,
    "u32": np.uint32, "i64": np.int64, "u64": np.uint64, "__half": np.float16,
    "float": np.float32, "double": np.float64,
}  # fmt: skip
# A template parameter's name says which types it is compiled for.
CHOICES = {
    "Value": ("float", "i8", "u8"),
    "Point": ("float", "i8"),
    "Operand": ("float", "__half"),
    "Cost": ("float", "__half", "u8"),
}
_KERNEL = re.compile(r"(?:template <([^>]*)>\s*)?__global__ void (\w+)\(([^)]*)\)")
_PARAMETER = re.compile(r"(\w+)(\*?) (\w+)\s*(?:,|$)")


class Parameter(NamedTuple):
    type: str
    pointer: bool
    name: str


class Declaration(NamedTuple):
    file: str
    name: str
    templates: list[str]
    parameters: list[Parameter]

    def instance(self, types: tuple[str, ...]) -> str:
        return f"{self.name}<{', '.join(types)}>" if types else self.name

    @property
    def instances(self) -> list[str]:
        return [self.instance(types) for types in product(*(CHOICES[t] for t in self.templates))]


@cache
def declarations() -> dict[str, Declaration]:
    return {
        name: Declaration(
            file.name,
            name,
            re.findall(r"typename (\w+)", templates),
            [Parameter(kind, bool(star), own) for kind, star, own in _PARAMETER.findall(listed)],
        )
        for file in sorted(FOLDER.glob("*.cu"))
        for templates, name, listed in _KERNEL.findall(file.read_text())
    }


def instances(file: str) -> list[str]:
    return [
        name for each in declarations().values() if each.file == file for name in each.instances
    ]


def source(file: str, prelude: str = "") -> str:
    """With the header pasted in, since CuPy's cache would not notice a change to an include."""
    texts = (f'#line 1 "{name}"\n{(FOLDER / name).read_text()}' for name in ("common.cuh", file))
    return prelude.join(texts)
