"""What programs can depend on. Run under a release, it prints what `surface.json` holds."""

import inspect
import json

import click

import annforge
from annforge.cli import annforge as command_line
from annforge.exports import FORMATS, format_named
from annforge.indexes import KINDS, kind_named
from annforge.jobs.publish import Publishing
from annforge.operations.planning import PlanOptions
from annforge.operations.tune import TuneOptions
from annforge.runtime.cluster import CLUSTER_TYPES


def arguments(function):
    """Each one's default, and its position if it has one."""
    found = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        where = position if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.name.lower()
        found[each.name] = f"{where}: {'required' if each.default is each.empty else each.default}"
    return found


def fields(settings):
    return {
        name: "required" if field.is_required() else str(field.get_default())
        for name, field in settings.model_fields.items()
    }


def commands(group, words=()):
    found, context = {}, click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            found |= commands(command, (*words, name))
            continue
        given = [each for each in command.params if isinstance(each, click.Argument)]
        flags = [each for each in command.params if isinstance(each, click.Option)]
        found[" ".join((*words, name))] = {
            "arguments": " ".join(f"{each.name}{'' if each.required else '?'}" for each in given),
            **{
                spelling: "required" if flag.required else "switch" if flag.is_flag else "value"
                for flag in flags
                for spelling in flag.opts
            },
        }
    return found


def surface():
    public = {name: getattr(annforge, name) for name in annforge.__all__}
    classes = {name: each for name, each in public.items() if inspect.isclass(each)}
    methods = {name: getattr(annforge.Index, name) for name in ("search", "evaluate", "info")}
    return {
        "functions": {name: arguments(f) for name, f in public.items() if name not in classes},
        "methods": {name: arguments(method) for name, method in methods.items()},
        "errors": {
            name: {base.__name__: "base" for base in each.__mro__[1:-1]}
            for name, each in classes.items()
            if issubclass(each, Exception)
        },
        "result": " ".join(annforge.SearchResult._fields),
        "params": {name: fields(each) for name, each in classes.items() if "Params" in name},
        "search": {name: fields(kind_named(name).search_params) for name in KINDS},
        "exports": {name: fields(format_named(name).options) for name in FORMATS},
        "clusters": {name: fields(each) for name, each in CLUSTER_TYPES.items()},
        "options": {each.__name__: fields(each) for each in (Publishing, PlanOptions, TuneOptions)},
        "commands": commands(command_line),
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
