"""Flags, made from the classes that declare settings. Those classes also check the values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, TypeVar, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from ..settings import Settings

Decorated = TypeVar("Decorated", bound=Callable[..., Any])
_METAVARS = {
    "memory": "SIZE",
    "max_size": "SIZE",
    "serve_memory": "SIZE",
    "engine": "NAME",
    "storage": "NAME",
    "worker_timeout": "TIME",
    "queries": "PATH",
    "metric": "NAME",
    "gpu_memory": "SIZE",
    "shape": "N,D",
    "dtype": "TYPE",
    "cluster": "FILE|ADDRESS",
    "codebooks": "PREFIX",
    "array": "NAME",
    "ids": "NAME|PATH",
    "attributes": "COL,COL",
    "where": "EXPR",
    "latest_by": "COL",
    "partition_by": "COL",
    "labels": "COL",
    "metric_udf": "CODE",
}

json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def flags_for(*groups: type[Settings]) -> Callable[[Decorated], Decorated]:
    """A flag for each field. Where groups share a name, the first describes it."""
    fields: dict[str, list[FieldInfo]] = {}
    for group in groups:
        for name, field in group.model_fields.items():
            fields.setdefault(name, []).append(field)

    def decorate(command: Decorated) -> Decorated:
        for name, shared in reversed(fields.items()):
            command = _flag(name, shared)(command)
        return command

    return decorate


def _flag(name: str, shared: list[FieldInfo]) -> Callable[[Decorated], Decorated]:
    field, flag = shared[0], ("-" if name == "k" else "--") + name.replace("_", "-")
    described = field.description or ""
    if field.default is not None and all(other.default == field.default for other in shared):
        described += f" Default: {str(field.default).lower()}."
    if name in ("overwrite", "upsert"):
        return click.option(flag, is_flag=True, default=None, help=field.description)
    if field.annotation in (bool, bool | None):
        return click.option(
            flag, is_flag=False, flag_value="true", metavar="[true|false]", help=described
        )
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    return click.option(flag, metavar="|".join(choices) or _METAVARS.get(name, "N"), help=described)


def given(values: dict[str, Any], *groups: type[Settings]) -> dict[str, Any]:
    """The flags of these groups that the user gave."""
    names = (name for group in groups for name in group.model_fields)
    return {name: values[name] for name in names if values.get(name) is not None}
