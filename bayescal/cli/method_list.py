"""`bayescal methods`: the registry, as help."""

import inspect
from dataclasses import fields

from rich.box import SIMPLE_HEAD
from rich.table import Table

from bayescal.checks import one_of
from bayescal.cli.terminal import console, say
from bayescal.methods.base import Method
from bayescal.methods.registry import METHODS

# The options that methods inherit, and so do not describe themselves.
_SHARED = {
    "objective": 'also "posterior", "sse", "wsse", "chi2"',
    "uncertainty": '"hessian", "bootstrap" or "none"',
    "start": "where to begin: { name = 0.1, ... }",
    "starts": "how many searches to make",
    "steps": "the first step: { name = 0.01, ... }",
    "common_random_numbers": "true or false, for a noisy model",
}


def show_methods(name: str | None) -> None:
    if name is not None:
        _explain(METHODS[one_of("method", name, METHODS)])
        return
    table = Table(box=SIMPLE_HEAD, show_edge=False)
    table.add_column("Method", no_wrap=True)
    table.add_column("Gives", no_wrap=True)
    table.add_column("What it is")
    for method in METHODS.values():
        summary = " ".join([_description(method).splitlines()[0], *_traits(method)])
        table.add_row(method.name, method.kind, summary)
    console().print(table)
    say("\nThe default is amis. For a method's options: bayescal methods METHOD")


def _explain(method: type[Method]) -> None:
    say("\n\n".join([f"{method.name}: {_description(method).replace('Args:', 'Options:')}", *_traits(method)]))
    defaults = method()
    if options := [(field.name, getattr(defaults, field.name)) for field in fields(method)]:
        say(f"\nIn a study file, set options under [options.{method.name}]. The defaults are:")
        for option, value in options:
            setting = f"# {option} is unset" if value is None else f"{option} = {_as_toml(value)}"
            say(f"    {setting:36}# {_SHARED[option]}" if option in _SHARED else f"    {setting}")


def _description(method: type[Method]) -> str:
    return inspect.getdoc(method) or method.name


def _traits(method: type[Method]) -> list[str]:
    traits = {
        "It suits a noisy simulator.": method.handles_noise,
        "It needs a Microsimulation.": method.needs_microsimulation,
    }
    return [trait for trait, holds in traits.items() if holds]


def _as_toml(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else repr(value).replace("'", '"')
