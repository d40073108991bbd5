"""The commands, with their arguments and help."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from bayescal.cli.method_list import show_methods
from bayescal.cli.terminal import exit_status
from bayescal.demo import run_demo
from bayescal.version import __version__

_app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    return exit_status(lambda: _app(arguments, prog_name="bayescal"))


@_app.callback(invoke_without_command=True)
def _start(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
) -> None:
    """Calibrate a simulation model to observed data."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"bayescal {__version__}" if version else context.get_help())
        raise typer.Exit


@_app.command("methods")
def _methods(name: Annotated[str | None, typer.Argument(metavar="[METHOD]", help="One to explain.")] = None) -> None:
    """List the methods, or explain one and its options."""
    show_methods(name)


@_app.command("demo")
def _demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write in.")] = Path("bayescal-demo"),
) -> None:
    """Calibrate a screening model to a real trial, and write a report."""
    run_demo(out)
