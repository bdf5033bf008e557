"""The base of every group of settings. Flags, job files and the reference page follow from it."""

from __future__ import annotations

import codecs
import difflib
import re
import tomllib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from enum import Enum
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from .errors import InputError, UnknownNameError, notice

_LARGEST_FILE = 2**20

# Our values, and how else cuVS writes them: in Python, C, C++ and its benchmarks' files.
_ROOT_OF_L2 = "euclidean", "L2SqrtExpanded", "L2SqrtUnexpanded"
_FLOATS = {"float32": ("CUDA_R_32F", "float"), "float16": ("CUDA_R_16F", "half")}
_CUVS_SPELLINGS: dict[str, Mapping[str, tuple[str, ...]]] = {
    "index kind": {"flat": ("brute_force",)},
    "metric": {
        "l2": ("sqeuclidean", "L2Expanded", "L2Unexpanded", *_ROOT_OF_L2),
        "ip": ("inner_product",),
        "cosine": ("CosineExpanded",),
        "l1": ("cityblock",),
        "minkowski": ("lp", "LpUnexpanded"),
    },
    "codebook_kind": {
        "per_subspace": ("subspace", "CUVS_IVF_PQ_CODEBOOK_GEN_PER_SUBSPACE"),
        "per_cluster": ("cluster", "CUVS_IVF_PQ_CODEBOOK_GEN_PER_CLUSTER"),
    },
    "build_algo": {"partition": ("AUTO_SELECT",), "nn_descent": (), "ivf_pq": ()},
    "lut_dtype": {**_FLOATS, "uint8": ("CUDA_R_8U", "CUDA_R_8I", "int8", "fp8")},
    "internal_distance_dtype": _FLOATS,
}


def _plain(name: str) -> str:
    """Without its case, its separators, or a scope such as `DistanceType::`."""
    return re.sub(r".*[:.]|[-_\s]", "", name).lower()


def _our_spelling(what: str, name: str) -> str:
    for ours, others in _CUVS_SPELLINGS.get(what, {}).items():
        if _plain(name) in map(_plain, (ours, *others)):
            return ours
    return name


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    known = list(known)
    close = difflib.get_close_matches(str(name), known, n=1)
    remedy = f"did you mean {close[0]!r}?" if close else f"choose from: {', '.join(known)}"
    error = UnknownNameError(
        f"unknown {what} {name!r}; {remedy if known else 'there are none here'}"
    )
    error.name = str(name)
    return error


class Settings(BaseModel):
    """Frozen, and checked when made: a bad value raises InputError."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        for name in values:
            if name not in type(self).model_fields:
                raise unknown("setting", name, type(self).model_fields)
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError("; ".join(_explain(each, values) for each in error.errors())) from None

    @field_validator("*", mode="before")
    @classmethod
    def _accept_cuvs_values(cls, value: object, info: ValidationInfo) -> object:
        setting, name = str(info.field_name), value.name if isinstance(value, Enum) else value
        if setting not in _CUVS_SPELLINGS or not isinstance(name, str):
            return value
        if setting == "metric" and _plain(name) in map(_plain, _ROOT_OF_L2):
            notice(f"the metric {name} is taken as l2: the same neighbours, at squared distances")
        return _our_spelling(setting, name)

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_true_as_one(cls, value: object, info: ValidationInfo) -> object:
        wanted = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and wanted not in (bool, bool | None):
            raise ValueError("it is not a yes-or-no setting")
        return value


def spelled(what: str, name: str, known: Collection[str]) -> str:
    """The known name that was meant: IVF_PQ is ivf-pq."""
    if (usual := _our_spelling(what, name).strip().lower().replace("_", "-")) not in known:
        raise unknown(what, name, known)
    return usual


@contextmanager
def toml_file(file: Path, wanted: str) -> Iterator[dict[str, Any]]:
    """Its table. An InputError in the block gets the file's name, and an unknown key its line."""
    text = ""
    try:
        text = _text_of(file, wanted)
        try:
            table = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
            raise InputError(f"this is not valid TOML: {error}; {_hint(text, error)}") from None
        yield table
    except InputError as error:
        name = re.escape(error.name) if isinstance(error, UnknownNameError) else None
        found = name and re.search(rf"(?m)^[^#\n]*(?<![\w-]){name}(?![\w-])", text)
        line = f", line {text.count(chr(10), 0, found.start()) + 1}" if found else ""
        raise InputError(f"{file}{line}: {error}") from None


def _hint(text: str, error: Exception) -> str:
    """The line as Python would write it, which shows a character that cannot be seen."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1][:100] if place else ""
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return "use plain quotes"
    return f"correct {line!r}" if line else "correct it there"


def _text_of(file: Path, wanted: str) -> str:
    if not file.is_file():
        raise InputError(f"there is no such file; give {wanted}")
    if file.stat().st_size > _LARGEST_FILE:
        raise InputError(f"this is over the limit of 1 MiB; give {wanted}")
    data = file.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return re.sub("\r\n?", "\n", data.decode("utf-16" if wide else "utf-8-sig")).rstrip("\x1a")
    except UnicodeDecodeError:
        raise InputError("this is not UTF-8 text; save it as UTF-8") from None


def _explain(problem: Mapping[str, Any], given: Mapping[str, Any]) -> str:
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    if not problem["loc"]:
        return reason
    if problem["type"] == "missing":
        return f"{problem['loc'][0]} is missing; add it"
    name = problem["loc"][0]
    value = given[name] if name in _CUVS_SPELLINGS else problem["input"]  # as it was spelled
    return f"{name} cannot be {value!r}: {reason}"
