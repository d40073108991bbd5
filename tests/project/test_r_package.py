"""The R package in r/: R's own check, which runs its tests and examples, and its vignette."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import bayescal as bc

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "r"


@pytest.fixture
def run_r(program, tmp_path):
    """Runs R, and returns what it printed. R packages that are missing skip a test, except in CI."""
    rscript = Path(program("Rscript"))
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    # A repository with no packages, so that the check looks for none on the network.
    (tmp_path / "src" / "contrib").mkdir(parents=True)
    (tmp_path / "src" / "contrib" / "PACKAGES").touch()
    (tmp_path / "profile").write_text(f'options(repos = c(CRAN = "{tmp_path.as_uri()}"))\n', encoding="utf-8")
    settings = {"BAYESCAL_PYTHON": sys.executable, "PYTHONPATH": path, "R_PROFILE_USER": str(tmp_path / "profile")}

    def run(*arguments, needs=()):
        if needs and (lacking := run("-s", "-e", f"cat(Filter(function(p) system.file(package = p) == '', c{needs}))")):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"R lacks {lacking}")
        command = [rscript.with_stem("R"), *arguments]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | settings, capture_output=True, encoding="utf-8", errors="replace"
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def test_r_cmd_check_passes_with_the_tests_the_vignette_and_the_manual(run_r, program, tmp_path):
    program("pandoc")
    run_r("CMD", "build", PACKAGE, needs=("coda", "knitr", "posterior", "rmarkdown", "testthat"))
    # Building has run the vignette already.
    printed = run_r("CMD", "check", "--no-manual", "--no-vignettes", *tmp_path.glob("bayescal_*.tar.gz"))
    assert not re.search("ERROR|WARNING", printed), printed
    checked = tmp_path / "bayescal.Rcheck"
    skips = "1" if sys.platform == "win32" else "0"
    assert f"FAIL 0 | WARN 0 | SKIP {skips} |" in (checked / "tests" / "testthat.Rout").read_text(encoding="utf-8")
    vignette = (checked / "bayescal" / "doc" / "bayescal.html").read_text(encoding="utf-8")
    assert "no check found a problem" in vignette and re.search(r"#&gt; +usual_care +treatment", vignette)

    # The manual's R code runs in the library that the check has just installed.
    pages = [(ROOT / "docs/how-to" / name).read_text(encoding="utf-8") for name in ("from-r.md", "from-imis.md")]
    blocks = re.findall(r"```r\n(library.*?)```", "".join(pages), re.DOTALL)
    start = f"options(warn = 2); set.seed(1); .libPaths(c('{checked.as_posix()}', .libPaths()))\n"
    (tmp_path / "manual.R").write_text(start + "".join(blocks), encoding="utf-8")
    assert run_r("-s", "-f", "manual.R").count("no check found a problem") == len(blocks) == 2


def test_both_sides_have_one_version():
    assert f"\nVersion: {bc.__version__}\n" in (PACKAGE / "DESCRIPTION").read_text(encoding="utf-8")
