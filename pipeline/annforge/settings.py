"""The base of every group of settings. Flags, job files and the reference page follow from it."""

from __future__ import annotations

import codecs
import difflib
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from .errors import InputError


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    known = list(known)
    close = difflib.get_close_matches(str(name), known, n=1)
    remedy = f"did you mean {close[0]!r}?" if close else f"choose from: {', '.join(known)}"
    return InputError(f"unknown {what} {name!r}; {remedy if known else 'there are none here'}")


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
            raise InputError("; ".join(map(_explain, error.errors()))) from None

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_true_as_one(cls, value: object, info: ValidationInfo) -> object:
        wanted = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and wanted not in (bool, bool | None):
            raise ValueError("it is not a yes-or-no setting")
        return value


def read_toml(file: Path, wanted: str) -> dict[str, Any]:
    if not file.is_file():
        raise InputError(f"there is no such file; give {wanted}")
    data = file.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(data.decode("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError("this is not UTF-8 text; save it as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"this is not valid TOML: {error}; correct it there") from None


def _explain(problem: Mapping[str, Any]) -> str:
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    if not problem["loc"]:
        return reason
    if problem["type"] == "missing":
        return f"{problem['loc'][0]} is missing; add it"
    return f"{problem['loc'][0]} cannot be {problem['input']!r}: {reason}"
