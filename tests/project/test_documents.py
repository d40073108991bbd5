"""The README's and the manual's code runs, the examples run, and what the pages list is what the package has."""

import ast
import os
import re
import runpy
import subprocess
import sys
from dataclasses import fields

import pytest

import bayescal as bc
from bayescal.methods.registry import METHODS
from docs.site.outputs import PAGES, ROOT, blocks_of, run_page

WARNING = re.compile(r"^CalibrationWarning: ([a-z-]+):", re.MULTILINE)
# What a piece of code needs of the machine, by a word in it.
NEEDS = {
    "RFunction(": "Rscript",
    '"cc"': "cc",
    "$ Rscript": "Rscript",
    "--language r": "Rscript",
    "$ cp ": "sh",
    "$ cat ": "sh",
    "$ head ": "sh",
}


def text_of(path):
    return path.read_text(encoding="utf-8")


def code_of(path):
    """A file's content. A Python file's docstring and comments do not count."""
    if path.suffix != ".py":
        return text_of(path)
    return [ast.dump(statement) for statement in ast.parse(text_of(path)).body[1:]]


def relative(path):
    return path.relative_to(ROOT).as_posix()


@pytest.fixture
def workplace(tmp_path, monkeypatch, program):
    def prepare(code):
        for word, needed in NEEDS.items():
            if word in code:
                program(needed)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    return prepare


def programs():
    """The pages that hold code. An earlier release's page is among them once its code has been changed."""
    found = {relative(page): text_of(page) for page in PAGES}
    today = {code for text in found.values() for code in blocks_of(text)}
    for manual in sorted(ROOT.glob("tests/project/release_*/manual.md")):
        for part in re.split(r"^## (?=\S+\.md$)", text_of(manual), flags=re.MULTILINE)[1:]:
            if not today.issuperset(blocks_of(part)):
                found[f"{manual.parent.name}/{part.split()[0]}"] = part
    return {name: text for name, text in found.items() if blocks_of(text)}


def examples():
    """Today's, and those of earlier releases whose files have since been changed."""
    changed = [
        path.with_suffix(".py")
        for path in ROOT.glob("tests/project/release_*/examples/*.*")
        if not (today := ROOT / "examples" / path.name).exists() or code_of(today) != code_of(path)
    ]
    return sorted({*(ROOT / "examples").glob("*.py"), *changed})


@pytest.mark.parametrize(("page", "text"), programs().items(), ids=list(programs()))
def test_a_pages_code_runs(page, text, workplace):
    workplace("".join(blocks_of(text)))
    text = text.partition("<!-- tests stop here: ")[0]
    fresh = run_page(text, page)
    # Digits differ between machines. But a warning that is shown must still come, and a tutorial must hide none.
    shown, raised = set(WARNING.findall(text)), set(WARNING.findall(fresh))
    assert shown == raised if "tutorials" in page else shown <= raised, "Run `make docs-output`, and read the page."


@pytest.mark.parametrize("example", examples(), ids=relative)
def test_an_example_runs(example, workplace, monkeypatch, capfd):
    workplace(text_of(example))
    if "import starsim" in text_of(example):
        # Its calibration takes minutes, and is a benchmark. Here its dated outputs must fit where the data came from.
        pytest.importorskip("starsim")
        problem = runpy.run_path(str(example))["problem"]
        assert problem.log_likelihood([0.04, 8], seed=1) > problem.log_likelihood([0.06, 8], seed=1) + 20
        return
    if "distributed" in text_of(example):
        # Its workers import the script again, so it must be a process's own.
        subprocess.run([sys.executable, example], check=True)
    else:
        monkeypatch.setattr(sys, "argv", [str(example)])
        runpy.run_path(str(example), run_name="__main__")
    assert capfd.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]*))?\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_leads_to_every_page():
    signposts = text_of(PAGES[0]) + text_of(ROOT / "docs/benchmarks/README.md")
    assert [page.name for page in PAGES if page.name != "README.md" and f"{page.name})" not in signposts] == []


def test_the_table_of_methods_follows_the_registry():
    rows = dict(
        re.findall(r"^\| `([\w-]+)` \| (`\w+` \|.*)", text_of(ROOT / "docs/reference/methods.md"), re.MULTILINE)
    )
    assert list(rows) == list(METHODS)
    for name, kind in METHODS.items():
        class_name, _, options = rows[name].split("|")[:3]
        assert class_name.strip() == f"`{kind.__name__}`"
        assert set(re.findall(r"`(\w+)`", options)) == {field.name for field in fields(kind)}


def test_the_reference_has_every_public_name():
    reference, modules = (
        text_of(ROOT / "docs/reference/api.md"),
        [bc, bc.priors, bc.targets, bc.laws, bc.models, bc.plots, bc.simest],
    )
    assert [name for module in modules for name in module.__all__ if not re.search(rf"[`.]{name}\b", reference)] == []
