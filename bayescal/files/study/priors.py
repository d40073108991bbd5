"""A study's [priors]."""

import warnings
from typing import Any

from bayescal import priors
from bayescal.checks import is_number, one_of
from bayescal.errors import CalibrationWarning, InputError
from bayescal.files.study.document import TO_THE_TOP, TOP_KEYS, as_table, as_text, require_known, undotted, within

_EXAMPLE = '[priors]\np_die = [0.04, 0.16]\nhazard_ratio = { family = "lognormal", interval = [1.5, 4.0] }'
_FORMS = 'Give a range, [0.04, 0.16]; a number to hold it fixed; or { family = "beta", mean = 0.1, sd = 0.03 }.'


def read_priors(section: Any) -> dict[str, Any]:
    read = {}
    for name, entry in undotted(as_table("[priors]", section, _EXAMPLE), _is_distribution).items():
        with within(f"[priors] {name}"):
            read[name] = _prior(name, entry)
    return read


def _is_distribution(table: dict[str, Any]) -> bool:
    """Even a misspelt or incomplete one, which must not pass for parameters with dots in their names."""
    return (
        "interval" in table or table.keys() >= {"mean", "sd"} or any(isinstance(each, str) for each in table.values())
    )


def _prior(name: str, entry: Any) -> Any:
    if isinstance(entry, dict):
        return _distribution(entry)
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


def _distribution(entry: dict[str, Any]) -> Any:
    if entry.get("family") == "uniform":
        raise InputError("a uniform prior is written as its range alone: [low, high].")
    require_known(entry, ("family", "mean", "sd", "interval"))
    family = as_text("family", entry.get("family"), '"beta"').lower().replace("-", "")
    one_of("family", family, priors.__all__)
    return getattr(priors, family)(**{key: value for key, value in entry.items() if key != "family"})
