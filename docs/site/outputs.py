"""Run the manual's code, and put what it prints and draws into the pages.

    python -m docs.site.outputs [PAGE ...]

A page's blocks run in order, in an empty folder. What a `python` block prints goes into a `text` block below it.
In a `console` block, each line that starts with `$` is run, and its output follows it. A picture that the code saves
replaces the one of that name in docs/images, if the page shows it. A block below `<!-- not run: why -->` is skipped.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib
import pandas as pd

import bayescal as bc
from bayescal.cli.app import main as command_line

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
_BLOCK = re.compile(
    r"(?P<excuse><!-- not run: [^\n]* -->\n+)?```(?P<language>python|console)\n(?P<code>.*?)```\n"
    r"(?:\n```text\n.*?```\n)?",
    re.DOTALL,
)
# The characters that fit across a page of the site.
_WIDTH = 88


def blocks_of(text):
    return [block["code"] for block in _BLOCK.finditer(text) if not block["excuse"]]


def run_page(text, name):
    """Run a page's blocks in the current folder, and return the page with their output."""
    names, folder = {"__name__": "__main__"}, Path.cwd()

    def run(block):
        if block["excuse"]:
            return block[0]
        if block["language"] == "console":
            commands = re.findall(r"^\$ (.*)", block["code"], re.MULTILINE)
            session = "".join(f"$ {command}\n{_tidy(_run_command(command), folder)}" for command in commands)
            return f"```console\n{session}```\n"
        printed = _tidy(_run_python(compile(block["code"], name, "exec"), names), folder)
        return f"```python\n{block['code']}```\n" + (f"\n```text\n{printed}```\n" if printed else "")

    with contextlib.chdir(folder), pd.option_context("display.width", _WIDTH, "display.max_columns", 20):
        return _BLOCK.sub(run, text)


def _run_python(code, names):
    def show(message, category, *_):
        if category is bc.CalibrationWarning:
            print(f"CalibrationWarning: {message}")

    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("always", bc.CalibrationWarning)
        warnings.showwarning = show
        exec(code, names)
    return printed.getvalue()


def _run_command(command):
    program, *arguments = shlex.split(command)
    if program == "cd":
        os.chdir(*arguments)
        return ""
    if program == "bayescal":
        # In this process, which has paid for the imports already. Status 4 asks for runs.
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            status = command_line(arguments)
        if status not in (0, 4):
            raise RuntimeError(f"`{command}` ended with status {status}:\n{printed.getvalue()}")
        return printed.getvalue()
    path = f"{sysconfig.get_path('scripts')}{os.pathsep}{os.environ['PATH']}"
    settings = os.environ | {"CHECKOUT": str(ROOT), "PATH": path}
    return subprocess.check_output(["sh", "-ec", command], env=settings, encoding="utf-8")


def _tidy(printed, folder):
    """Paths become relative, and long sentences are wrapped. A table's rows, which hold runs of spaces, are not."""
    lines = printed.replace(f"{folder}{os.sep}", "").rstrip().splitlines()
    wrap = textwrap.TextWrapper(_WIDTH, subsequent_indent="    ", break_on_hyphens=False).fill
    return "".join(f"{(line if '  ' in line.strip() else wrap(line)).rstrip()}\n" for line in lines)


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = run_page(page.read_text(encoding="utf-8"), page.name)
        for picture in Path().rglob("*.png"):
            if f"images/{picture.name})" in text:
                shutil.copyfile(picture, ROOT / "docs/images" / picture.name)
    page.write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    matplotlib.use("agg")
    os.environ["COLUMNS"] = str(_WIDTH)
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(page.relative_to(ROOT), flush=True)
        refresh(page)
