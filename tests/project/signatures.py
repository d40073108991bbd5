"""The public signatures of the installed bayescal. `python tests/project/signatures.py` prints them, for a fixture."""

import dataclasses
import inspect
import json

import typer

import bayescal as bc
from bayescal import fit
from bayescal.cli.app import _app
from bayescal.methods import base

MODULES = [bc, bc.priors, bc.targets, bc.laws, bc.methods, bc.models, bc.plots, bc.simest]
# The manual shows these to those who write a method of their own.
FOR_NEW_METHODS = [fit.Fit, fit.Task, fit.in_chains, base.Method, base.budget_notice]


def public_objects():
    named = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}
    named |= {f"{each.__module__}.{each.__name__}": each for each in FOR_NEW_METHODS}
    return {name: each for name, each in named.items() if inspect.isclass(each) or inspect.isfunction(each)}


def public_classes():
    """By name: the public classes, and those that public functions return."""
    objects = public_objects()
    returned = {
        f"{name}()": inspect.signature(each).return_annotation
        for name, each in objects.items()
        if inspect.isfunction(each)
    }
    ours = {name: each for name, each in returned.items() if each not in objects.values()}
    return {
        name: each
        for name, each in (objects | ours).items()
        if inspect.isclass(each) and each.__module__.startswith("bayescal")
    }


def public_methods():
    return {
        f"{owner}.{name}": method
        for owner, kind in public_classes().items()
        for name, method in inspect.getmembers(kind, inspect.isroutine)
        if not name.startswith("_") and getattr(method, "__module__", "").startswith("bayescal")
    }


def arguments(function):
    """Each as [name, kind, default], with None for no default."""
    if inspect.isclass(function) and issubclass(function, Exception):
        return []
    return [
        [name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
    ]


def attributes(kind):
    names = (
        {*dir(kind), *(field.name for field in dataclasses.fields(kind))}
        if dataclasses.is_dataclass(kind)
        else dir(kind)
    )
    return sorted(name for name in names if not name.startswith("_") and not hasattr(Exception, name))


def signatures():
    commands = typer.main.get_command(_app).commands
    return {
        "arguments": {name: arguments(each) for name, each in (public_objects() | public_methods()).items()},
        "attributes": {name: attributes(kind) for name, kind in public_classes().items()},
        "flags": {
            name: sorted(
                flag for each in command.params for flag in (*each.opts, *each.secondary_opts) if flag[0] == "-"
            )
            for name, command in commands.items()
        },
    }


if __name__ == "__main__":
    for section, entries in signatures().items():
        for name, value in entries.items():
            print(json.dumps([section, name, value]))
