"""Every public function and class documents its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re

import numpy as np
import pytest

import bayescal as bc
from tests.project.signatures import public_methods, public_objects

# What an example needs of the machine, by a word in it.
NEEDS = {"RFunction(": "Rscript"}
PUBLIC = public_objects()
METHODS = public_methods()


def section(text, heading):
    found = re.search(rf"^{heading}:\n((?:(?: {{4}}.*)?(?:\n|$))+)", text or "", re.MULTILINE)
    return found[1] if found else ""


def faults(documented):
    """What a docstring lacks, or has too much of. A class needs its own; a method may inherit one."""
    is_class = inspect.isclass(documented)
    text = inspect.cleandoc(vars(documented).get("__doc__") or "") if is_class else inspect.getdoc(documented)
    if is_class and issubclass(documented, Exception):
        return [] if text else ["no docstring"]
    signature = inspect.signature(documented)
    arguments = set(signature.parameters) - {"self"}
    described = set(re.findall(r"^ {4}\*{0,2}(\w+): \S", section(text, "Args"), re.MULTILINE))
    found = [f"{name} is not described" for name in sorted(arguments - described)]
    found += [f"{name} is no argument" for name in sorted(described - arguments)]
    if not is_class and signature.return_annotation is not None and not section(text, "Returns"):
        found.append("no Returns")
    return found if text else ["no docstring"]


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_the_arguments_and_the_result_are_described(name):
    assert faults((PUBLIC | METHODS)[name]) == []


def test_an_argument_that_is_left_out_is_noticed():
    def half_documented(given, forgotten) -> int:
        """A summary.

        Args:
            given: It is described.
            renamed: So is this one.
        """

    assert faults(half_documented) == ["forgotten is not described", "renamed is no argument", "no Returns"]


@pytest.mark.parametrize("name", [*PUBLIC, *(name for name, each in METHODS.items() if ">>>" in (each.__doc__ or ""))])
def test_the_example_runs_and_prints_what_it_shows(name, tmp_path, monkeypatch, program):
    text = inspect.cleandoc((PUBLIC | METHODS)[name].__doc__)
    assert ">>>" in section(text, "Example")
    for word, needed in NEEDS.items():
        if word in text:
            program(needed)
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"bc": bc, "np": np}, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example).failed == 0
