"""The commands, with their arguments and help."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from bayescal.checks import one_of
from bayescal.cli.checking import check_study
from bayescal.cli.method_list import show_methods
from bayescal.cli.running import run_study
from bayescal.cli.terminal import exit_status, say
from bayescal.demo import run_demo
from bayescal.errors import InputError
from bayescal.files.folder import Folder
from bayescal.files.starter import write_starter
from bayescal.results.report import report
from bayescal.version import __version__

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
    return exit_status(lambda: _app(arguments, prog_name="bayescal"))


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
    study: _Study = Path("study.toml"), seed: _Seed = None, workers: _Workers = None, timeout: _Timeout = None
) -> None:
    """Try a study out in a few dozen runs.

    It shows how the targets were read, whether the model's outputs match them, which of them the priors cannot
    reach, the model's noise, and the time to expect. It runs the code that the study names, and writes nothing.

    The exit status is 0 if all is well, 1 if the model fails, 2 for a mistake in the study, and 3 if a target is
    out of reach.
    """
    raise typer.Exit(check_study(study, _given(seed=seed, workers=workers, timeout=timeout)))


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
    draws.csv     shuffled parameter sets, for a probabilistic sensitivity analysis
    summary.csv   estimates and 95% intervals
    result.nc     the whole result, for ArviZ and `bayescal report`
    store.db      every run so far: after an interruption, the same command resumes

    The exit status is 0 if every method converged, 1 if the model fails, 2 for a mistake in the study, and 3 if a
    method did not converge.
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


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
