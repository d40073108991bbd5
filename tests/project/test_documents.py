"""The README's and the manual's code runs, the examples run, and what the pages list is what the package has."""

import os
import re
import runpy
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import bayescal as bc
from bayescal.methods.registry import METHODS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
BLOCK = re.compile(r"(<!-- not run: .*? -->\n+)?```python\n(.*?)```", re.DOTALL)
# What a piece of code needs of the machine, by a word in it.
NEEDS = {"RFunction(": "Rscript", '"cc"': "cc"}


def text_of(path):
    return path.read_text(encoding="utf-8")


def code_of(page):
    return [code for excuse, code in BLOCK.findall(text_of(page)) if not excuse]


def relative(path):
    return str(path.relative_to(ROOT))


@pytest.fixture
def workplace(tmp_path, monkeypatch, program):
    def prepare(code):
        for word, needed in NEEDS.items():
            if word in code:
                program(needed)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    return prepare


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=relative)
def test_a_pages_code_runs(page, workplace):
    workplace("".join(code_of(page)))
    names = {"__name__": "__main__"}
    for code in code_of(page):
        exec(compile(code, str(page), "exec"), names)


@pytest.mark.parametrize("example", EXAMPLES, ids=relative)
def test_an_example_runs(example, workplace, monkeypatch, capfd):
    workplace(text_of(example))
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
    rows = dict(re.findall(r"^\| `([\w-]+)` \| (`\w+` \|.*)", text_of(ROOT / "docs/methods.md"), re.MULTILINE))
    assert list(rows) == list(METHODS)
    for name, kind in METHODS.items():
        class_name, _, options = rows[name].split("|")[:3]
        assert class_name.strip() == f"`{kind.__name__}`"
        assert set(re.findall(r"`(\w+)`", options)) == {field.name for field in fields(kind)}


def test_the_reference_has_every_public_name():
    reference, modules = (
        text_of(ROOT / "docs/reference.md"),
        [bc, bc.priors, bc.targets, bc.laws, bc.models, bc.plots, bc.simest],
    )
    assert [name for module in modules for name in module.__all__ if not re.search(rf"[`.]{name}\b", reference)] == []
