"""A study's priors: the section [priors], or the name of a table."""

import warnings
from pathlib import Path
from typing import Any

from bayescal import priors
from bayescal.checks import is_number, listed
from bayescal.errors import CalibrationWarning, InputError
from bayescal.files.prior_families import FORMS, build_prior, family_named, standard_arguments
from bayescal.files.prior_layout import read_draws
from bayescal.files.priors import read_priors
from bayescal.files.study.document import TO_THE_TOP, TOP_KEYS, as_table, as_text, path_from, undotted, within
from bayescal.priors.draws import DrawsPrior
from bayescal.priors.families import require_form
from bayescal.priors.joint import JointPrior
from bayescal.results.storage import load

_EXAMPLE = '[priors]\np_die = [0.04, 0.16]\nhazard_ratio = { family = "lognormal", interval = [1.5, 4.0] }'
_FORMS = 'Give a range, [0.04, 0.16]; a number to hold it fixed; or { family = "beta", mean = 0.1, sd = 0.03 }.'
# The arguments of priors, which may also be the ends of names with dots, such as R's age.min and age.max.
_LIKE_PRIORS = [{"min", "max"}, *(set(form) for forms in FORMS.values() for form in forms if len(form) > 1)]
_JOINT_FORMS = {"dirichlet": ("alpha",), "multivariate_normal": ("mean", "cov"), "from_draws": ("file",)}


def read_study_priors(section: Any, folder: Path) -> dict[Any, Any]:
    if isinstance(section, str):
        with within("priors"):
            return read_priors(path_from(folder, section))
    read: dict[Any, Any] = {}
    for name, entry in undotted(as_table("[priors]", section, _EXAMPLE), _is_distribution).items():
        with within(f"[priors] {name}"):
            found = _entry(name, entry, folder)
            if twice := [key for key in found if key in read]:
                raise InputError(f"{twice[0]!r} has a prior already. Keep one.")
            read |= found
    for name, entry in section.items():
        if isinstance(entry, dict) and set(entry) in _LIKE_PRIORS and all(map(is_number, entry.values())):
            names = listed(f"{name}.{key}" for key in entry)
            text = f"{names} were read as fixed parameters. For a prior of {name!r}, add its family."
            warnings.warn(f"study-file: {text}", CalibrationWarning, stacklevel=2)
    return read


def _is_distribution(table: dict[str, Any]) -> bool:
    """Even a misspelt or incomplete one, which must not pass for parameters with dots in their names."""
    described = any(table.keys() >= set(form) for form in (("interval",), ("mean", "sd"), ("mean", "cov")))
    return described or any(isinstance(each, str) for each in table.values())


def _entry(name: str, entry: Any, folder: Path) -> dict[Any, Any]:
    if name == "file" and isinstance(entry, str):
        return read_priors(path_from(folder, entry))
    if not isinstance(entry, dict):
        return {name: _range_or_value(name, entry)}
    arguments = dict(entry)
    if "family" not in entry and (texts := [key for key, value in entry.items() if isinstance(value, str)]):
        hint = "Did you mean 'family'?" if texts[0] != "file" else 'Add family = "from_draws".'
        raise InputError(f"unknown key {texts[0]!r}. {hint}")
    written = as_text("family", arguments.pop("family", None), '"beta"')
    family = family_named(written)
    if family in FORMS:
        return {name: build_prior(family, standard_arguments(written, arguments))}
    names = arguments.pop("names", [part.strip() for part in name.split(",")])
    if not isinstance(names, list) or not names or not all(isinstance(each, str) for each in names):
        raise InputError(f'names is {names!r:.80}. Give a list of the parameters\' names, such as ["a", "b"].')
    if len(names) == 1 and "names" not in entry and family != "from_draws":
        raise InputError(f'a {family} prior is for several parameters. Name them in its key: "a, b" = {{ ... }}.')
    prior = _joint(family, names, arguments, folder)
    # Now, so that an error names this entry.
    prior._block(tuple(names))
    return {tuple(names): prior}


def _joint(family: str, names: list[str], arguments: dict[str, Any], folder: Path) -> JointPrior:
    bounds = {key: arguments.pop(key) for key in ("lower", "upper") if key in arguments and family == "from_draws"}
    require_form(family, arguments, [_JOINT_FORMS[family]])
    if family != "from_draws":
        return getattr(priors, family)(**arguments)
    if len(set(names)) < len(names):
        raise InputError(f"the names are {listed(names)}. Give each once.")
    path = path_from(folder, as_text("file", arguments["file"], '"earlier/draws.csv"'))
    source = load(path) if path.suffix.lower() == ".nc" else read_draws(path, names)
    bounds = {side: undotted(ends) if isinstance(ends, dict) else ends for side, ends in bounds.items()}
    return DrawsPrior(source, **bounds)


def _range_or_value(name: str, entry: Any) -> Any:
    if isinstance(entry, list) and len(entry) == 2 and all(map(is_number, entry)):
        if entry[0] > entry[1]:
            raise InputError(f"the range {entry} is reversed. Write {entry[::-1]}.")
        return tuple(entry)
    if not is_number(entry):
        raise InputError(f"it is {entry!r:.80}. {TO_THE_TOP if name in TOP_KEYS else _FORMS}")
    if name in TOP_KEYS:
        text = f"study-file: {name} stands under [priors], so it was read as a fixed parameter. {TO_THE_TOP}"
        warnings.warn(text, CalibrationWarning, stacklevel=2)
    return entry
