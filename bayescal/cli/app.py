"""The commands, with their arguments and help."""

import gc
import inspect
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.box import SIMPLE_HEAD
from rich.table import Table

from bayescal.analysis.check import Check, check, targets_as_read
from bayescal.checks import listed, one_of
from bayescal.cli.demo import run_demo
from bayescal.cli.running import run_study
from bayescal.cli.terminal import Status, console, exit_status, notes_shown, say, warnings_kept_for_later
from bayescal.errors import InputError
from bayescal.files.folder import Folder
from bayescal.files.runs.columns import needed_titles
from bayescal.files.runs.earlier import read_earlier
from bayescal.files.runs.requests import own_title
from bayescal.files.starter import write_starter
from bayescal.files.study.reader import open_study
from bayescal.methods.base import Method
from bayescal.methods.registry import METHODS
from bayescal.problem.process_state import default_error_settings
from bayescal.results.plots.canvas import styled
from bayescal.results.report import report
from bayescal.simulators.batches import Batches
from bayescal.version import __version__

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
# The options that methods inherit, and so do not describe themselves.
_SHARED = {
    "objective": 'also "posterior", "sse", "wsse", "chi2"',
    "uncertainty": '"hessian", "bootstrap" or "none"',
    "start": "where to begin: { name = 0.1, ... }",
    "starts": "how many searches to make",
    "steps": "the first step: { name = 0.01, ... }",
    "common_random_numbers": "true or false, for a noisy model",
}

_DEMO_FILES = ("result.nc", "nelder-mead.nc", "report.html")

_app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_Study = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
_Seed = Annotated[int | None, typer.Option(metavar="N", help="The same seed gives the same draws.")]
_Workers = Annotated[int | None, typer.Option(metavar="N", help="How many runs to make at a time.")]
_Timeout = Annotated[float | None, typer.Option(metavar="SECONDS", help="The time that one run may take.")]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if arguments is not None:
        return exit_status(lambda: _app(arguments, prog_name="bayescal"))
    # The process is ours. Most of its objects come from imports and never die, so looking for garbage seldom pays.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        return exit_status(lambda: _app(prog_name="bayescal"))
    finally:
        gc.freeze()


@_app.callback(invoke_without_command=True)
def _start(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
) -> None:
    """Calibrate a simulation model, in Python, R or any program, to observed data.

    \b
    A study file names the model, its parameters' priors, and the targets to fit:
      bayescal init my-study --language r     write a working study to edit
      bayescal check my-study/study.toml      try it out in a few dozen runs
      bayescal run my-study/study.toml        calibrate, and write a report
    """
    if version or context.invoked_subcommand is None:
        say(f"bayescal {__version__}" if version else context.get_help())
        raise typer.Exit


@_app.command("init")
def _init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write in.")] = Path(),
    language: Annotated[str, typer.Option(metavar="python|r", help="The model's language.")] = "python",
) -> None:
    """Write a working study to edit.

    It has a study file, a Markov model and a table of targets. Run it as it is, and then put your own in their place.
    """
    files = write_starter(folder, one_of("language", language.lower(), ("python", "r")))
    say("\n".join(f"Wrote {file}" for file in files))
    study = f'"{files[0]}"' if " " in str(files[0]) else files[0]
    say(f"\nNext:\n  bayescal check {study}\n  bayescal run {study}")


@_app.command("check")
def _check(
    study: _Study = Path("study.toml"),
    seed: _Seed = None,
    workers: _Workers = None,
    timeout: _Timeout = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the targets against the runs, as .png, .pdf or .svg.")
    ] = None,
) -> None:
    """Try a study out in a few dozen runs.

    It shows how the targets were read, whether the model's outputs match them, which of them the priors cannot
    reach, the model's noise, and the time to expect. It runs the code that the study names. It writes only for --plot.

    The exit status is 0 if all is well, 1 if the model fails, 2 for a mistake in the study, and 3 if a target is
    out of reach.
    """
    raise typer.Exit(check_study(study, _given(seed=seed, workers=workers, timeout=timeout), plot))


@_app.command("run")
def _run(
    study: _Study = Path("study.toml"),
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default, 'results' beside the study.")] = None,
    method: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Repeat it to compare several.")] = None,
    seed: _Seed = None,
    workers: _Workers = None,
    timeout: _Timeout = None,
    max_runs: Annotated[int | None, typer.Option(metavar="N", help="A hard cap on each method's runs.")] = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard the stored runs, as a changed model needs.")
    ] = False,
) -> None:
    """Calibrate a study, and write its results.

    It runs the code that the study names. An option given here beats the study's own.

    \b
    report.html   the verdict, the estimates and the fit: open this first
    draws.csv     shuffled parameter sets, with their log posterior
    summary.csv   estimates and 95% intervals
    result.nc     the whole result, for ArviZ and `bayescal report`
    store.db      every run so far: after an interruption, the same command resumes

    The exit status is 0 if every method converged, 1 if the model fails, 2 for a mistake in the study, 3 if a
    method did not converge, and 4 while a study with `batches` needs runs.
    """
    overrides = _given(method=method or None, seed=seed, workers=workers, timeout=timeout, max_runs=max_runs)
    raise typer.Exit(run_study(study, out or study.parent / "results", overrides, restart))


@_app.command("report")
def _report(
    results: Annotated[list[Path], typer.Argument(metavar="RESULT...", help="A result.nc, or several to compare.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default, report.html beside the result.")] = None,
    title: Annotated[str, typer.Option(metavar="TEXT", help="The page's heading.")] = "Calibration report",
) -> None:
    """Write the report of a saved result, as one HTML file."""
    page = out or results[0].parent / "report.html"
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out is {str(page)!r}. Give the name of a file that ends in .html.")
    folder = Folder(page.parent)
    folder.require_free([page.name])
    with folder.writing(page.name) as file:
        report(results, file, title=title)
    say(f"Wrote {page}")


@_app.command("methods")
def _methods(name: Annotated[str | None, typer.Argument(metavar="[METHOD]", help="One to explain.")] = None) -> None:
    """List the methods, or explain one and its options."""
    show_methods(name)


@_app.command("demo")
def _demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write in.")] = Path("bayescal-demo"),
) -> None:
    """Calibrate a screening model to a real trial."""
    folder = Folder(out)
    folder.require_free(_DEMO_FILES)
    try:
        run_demo(out)
    finally:
        folder.adopt(_DEMO_FILES)


def check_study(path: Path, overrides: dict[str, Any], plot: Path | None = None) -> Status:
    """`bayescal check`: print what a few trial runs show, and return the exit status."""
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot is {str(plot)!r}. Give the name of a file that ends in .png, .pdf or .svg.")
    if plot:
        Folder(plot.parent).require_free([plot.name])
    with notes_shown(), open_study(path, overrides) as study:
        plan, model = study.plan, study.problem._model
        # Before any run, so that it helps with an output that does not match.
        say(f"{targets_as_read(model)}\n")
        if study.runs:
            earlier, notices = read_earlier(study.runs, model)
            say(f"Earlier runs: {len(earlier.x):,} can be used, and {len(earlier.failed):,} failed.")
            say("".join(f"Warning: {notice}\n" for notice in notices))
        if isinstance(study.problem.simulator, Batches):
            titles = listed([own_title("run", model), *needed_titles(model)], limit=40)
            say(f"The model is run elsewhere, so it was not tried. Its answers need the columns {titles}.")
        if isinstance(study.problem.simulator, Batches | None):
            return Status.DONE
        with warnings_kept_for_later():
            found = check(study.problem, seed=plan.seed, workers=plan.workers, timeout=plan.timeout, progress=True)
    say(found._findings([(each.method, each.limits) for each in plan.calibrations]))
    if plot:
        _write_plot(found, plot)
    return Status.NOT_TO_BE_TRUSTED if found.unreachable else Status.DONE


def _write_plot(found: Check, path: Path) -> None:
    from matplotlib import pyplot

    # No window is wanted, and a machine may have no display.
    pyplot.switch_backend("agg")
    with Folder(path.parent).writing(path.name) as file, default_error_settings(), styled():
        figure = found.plot()
        figure.savefig(file, dpi=150)
    pyplot.close(figure)
    say(f"\nWrote {path}")


def show_methods(name: str | None) -> None:
    """`bayescal methods`: list the methods, or explain the one named."""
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
        'It takes noise = "process".': method._handles_process_noise,
        "It needs a Microsimulation.": method.needs_microsimulation,
    }
    return [trait for trait, holds in traits.items() if holds]


def _as_toml(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else repr(value).replace("'", '"')


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
