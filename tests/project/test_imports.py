"""Imports point one way. The order is that of docs/explanation/architecture.md."""

import ast
import os
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import bayescal
from bayescal.methods.registry import METHODS
from tests.files.support import write_study

ROOT = Path(bayescal.__file__).parent
# A part may import only those before it.
ORDER = """
    version errors checks disk numerics priors targets problem simulators laws models evaluation fit surrogates methods
    results files calibrate plots analysis simest files.study r_package __init__ cli __main__
""".split()  # noqa: SIM905


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                yield whole if (whole := f"{node.module}.{alias.name}") in PATHS else node.module


PATHS = {
    ".".join(("bayescal", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
GRAPH = {module: set(imports_of(path)) & set(PATHS) for module, path in PATHS.items()}


def rank(module):
    parts = [*module.split("."), "__init__"]
    return ORDER.index(inner if (inner := ".".join(parts[1:3])) in ORDER else parts[1])


def test_no_part_imports_a_later_one():
    assert [(module, used) for module in GRAPH for used in GRAPH[module] if rank(used) > rank(module)] == []


def test_no_modules_form_a_cycle():
    assert set(TopologicalSorter(GRAPH).static_order()) == set(PATHS)


def test_no_method_imports_another():
    methods = {kind.__module__ for kind in METHODS.values()}
    users = {module for module, used in GRAPH.items() if module.startswith("bayescal.methods") and used & methods}
    assert users == {"bayescal.methods", "bayescal.methods.registry"}


def test_slow_libraries_wait_until_they_are_needed():
    listing = subprocess.check_output([sys.executable, "-c", "import sys, bayescal; print(*sys.modules)"], text=True)
    slow = {"arviz", "numba", "sklearn", "matplotlib", "emcee", "distributed", "openpyxl", "scipy.stats"}
    assert slow & set(listing.split()) == set()


def test_a_small_study_runs_without_the_slowest_libraries(tmp_path):
    write_study(tmp_path)
    code = "import sys; from bayescal.cli import main; print(main(['run', sys.argv[1]]), *sys.modules)"
    printed = subprocess.check_output(
        [sys.executable, "-c", code, tmp_path / "study.toml"], text=True, errors="replace"
    )
    status, *modules = printed.splitlines()[-1].split()
    assert (status, {"arviz", "distributed", "numba", "sklearn"} & set(modules)) == ("0", set())


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems keep their caches elsewhere.")
def test_arviz_is_imported_where_no_cache_can_be_written(tmp_path):
    # Not even root can make a folder inside a file.
    (blocked := tmp_path / "file").touch()
    code = "import os, bayescal.numerics.convergence as c; print(c.import_arviz().ess.__name__, os.environ[{!r}])"
    command = [sys.executable, "-c", code.format("XDG_CACHE_HOME")]
    printed = subprocess.check_output(command, env=os.environ | {"XDG_CACHE_HOME": str(blocked)}, text=True)
    assert printed.strip() == f"ess {blocked}"


def test_no_part_needs_the_packages_own_names():
    # Workers put off running bayescal/__init__.py, so as to start sooner.
    assert [module for module, used in GRAPH.items() if "bayescal" in used] == []


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in PATHS.values())
    names = Counter(node.name.lstrip("_") for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    # These are public, both as targets and as laws.
    assert {name for name, count in names.items() if count > 1} == {"LogNormal", "Normal", "Poisson"}
