"""What the user says about a file: `family`, `columns`, `sd` and `where`. Messages suggest options from here too."""

import datetime
import json
import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from bayescal.checks import is_number, spelling_hint
from bayescal.errors import InputError
from bayescal.files.sheet import Cell, Percent, tidy
from bayescal.files.tables.column import CHOSEN, Column, titled
from bayescal.files.tables.numerals import possible_values
from bayescal.files.tables.vocabulary import ROLES, roles_of, words_of

COUNT_FAMILIES = ("binomial", "poisson", "negative-binomial", "multinomial")
# A table for one of these is laid out as for the plainer family.
PLAIN_FAMILIES = {"student-t": "normal", "beta-binomial": "binomial", "dirichlet-multinomial": "multinomial"}
SETTINGS = ("discrepancy", "df", "scale", "concentration", "dispersion")
_FAMILIES = ("normal", "lognormal", *COUNT_FAMILIES, "interval", *PLAIN_FAMILIES)
_ALIASES = {
    "gaussian": "normal",
    "norm": "normal",
    "lnorm": "lognormal",
    "binom": "binomial",
    "pois": "poisson",
    "negbin": "negative-binomial",
    "nbinom": "negative-binomial",
    "multinom": "multinomial",
    "t": "student-t",
    "student": "student-t",
    "studentst": "student-t",
    "betabinom": "beta-binomial",
    "dirmult": "dirichlet-multinomial",
}


class Options:
    """`in_study` says that they came from a study file, so that remedies are written in TOML."""

    def __init__(
        self,
        family: Any = None,
        columns: Any = None,
        sd: Any = None,
        where: Any = None,
        in_study: bool = False,
        **settings: Any,
    ) -> None:
        self.in_study = in_study
        self.full_family = None if family is None else family_named(family)
        self.family = PLAIN_FAMILIES.get(self.full_family or "", self.full_family)
        self.settings = {name: self._read_setting(name, each) for name, each in settings.items() if each is not None}
        self.settings_used: set[str] = set()
        self.columns = ColumnChoices(columns)
        # A Percent is a share of each value.
        self.sd = None if sd is None else self._read_sd(sd)
        self.sd_was_used = False
        self.where = self._read_where({} if where is None else where)

    def suggest(self, **options: Any) -> str:
        """Options as the user should write them. `columns` and `where` keep what was given in them already."""
        if "columns" in options:
            options["columns"] = self.columns.with_roles(options["columns"])
        if "where" in options:
            changed = [words_of(title) for title in options["where"]]
            kept = {title: each for title, each in self.where.items() if words_of(title) not in changed}
            options["where"] = {title: _plain(each) for title, each in (kept | options["where"]).items()}
        if self.in_study:
            return ", ".join(f"{key.replace('name', 'table')} = {_toml(value)}" for key, value in options.items())
        return ", ".join(f"{key}={value!r}" for key, value in options.items())

    def _read_sd(self, sd: Any) -> float:
        found = possible_values(tidy(sd)) if isinstance(sd, str) else {".": float(sd)} if is_number(sd) else {}
        number = found.get(".", found.get(",", math.nan))
        if not 0 < number < math.inf:
            raise InputError(
                f"sd is {sd!r:.60}. Give a number above 0, such as {self.suggest(sd=0.02)}, or a share of each "
                f"value, such as {self.suggest(sd='10%')}."
            )
        if self.family in (*COUNT_FAMILIES, "interval"):
            raise InputError(f"sd is {sd!r}, but the {self.family} family has no sd. Leave out sd or family.")
        if self.family == "lognormal" and not isinstance(number, Percent):
            raise InputError(f"sd is {sd!r}, but a lognormal error is relative. Give {self.suggest(sd='10%')} or so.")
        return number

    def _read_setting(self, name: str, given: Any) -> float | str:
        """A number or a parameter's name. A scale or a discrepancy may also be a Percent of each value."""
        found = possible_values(tidy(given)) if isinstance(given, str) else {".": given} if is_number(given) else {}
        if isinstance(given, str) and given.strip() and not found:
            return given
        number = found.get(".", found.get(",", math.nan))
        usable = number > 0 or (number == 0 and name == "discrepancy")
        if not usable or number == math.inf or (isinstance(number, Percent) and name not in ("scale", "discrepancy")):
            raise InputError(f"{name} is {given!r:.60}. Give a number above 0, or the name of a parameter.")
        return number

    def _read_where(self, where: Any) -> dict[str, list[Cell]]:
        example = '{ country = "Aland", year = [2001, 2002] }'
        example = example if self.in_study else "{'country': 'Aland', 'year': [2001, 2002]}"
        if not isinstance(where, Mapping) or not all(isinstance(title, str) for title in where):
            raise InputError(f"where is {where!r:.80}. Give headers with the entries to keep, such as {example}.")
        read = {}
        for title, given in where.items():
            several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
            entries = [each.item() if hasattr(each, "item") else each for each in (given if several else [given])]
            if not entries or not all(isinstance(each, str | Real | datetime.date) for each in entries):
                raise InputError(f"where has {title!r}: {given!r:.80}. Give an entry or a list, as in {example}.")
            read[title] = [
                float(each) if is_number(each) else tidy(str(each)).removesuffix(" 00:00:00") for each in entries
            ]
        return read


def _plain(entries: Any) -> Any:
    """Entries of `where` as one would type them."""
    if not isinstance(entries, list):
        return entries
    typed = [each if isinstance(each, str) else int(each) if each % 1 == 0 else float(each) for each in entries]
    return typed[0] if len(typed) == 1 else typed


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        keys = [key if re.fullmatch(r"[-\w]+", key, re.ASCII) else _toml(key) for key in value]
        return "{ " + ", ".join(f"{key} = {_toml(each)}" for key, each in zip(keys, value.values(), strict=True)) + " }"
    return json.dumps(value, ensure_ascii=False)


def family_named(text: object) -> str:
    key = "".join(words_of(text)) if isinstance(text, str) else ""
    names = {name.replace("-", ""): name for name in _FAMILIES} | _ALIASES
    if key not in names:
        raise InputError(f"Unknown family {text!r:.60}. {spelling_hint(text, _FAMILIES)}")
    return names[key]


class ColumnChoices:
    """The user's `columns=`. An entry may go from role to header, or from header to role."""

    def __init__(self, columns: Any) -> None:
        if columns is not None and not isinstance(columns, Mapping):
            raise InputError(f"columns is {columns!r}. Give a dict such as {{'value': 'Share', 'se': 'Error'}}.")
        self._pairs = [
            (left, each)
            for left, right in (columns or {}).items()
            for each in (right if isinstance(right, list | tuple) else [right])
        ]
        self._used: set[tuple[str, str]] = set()
        for left, right in self._pairs:
            if not isinstance(left, str) or not isinstance(right, str):
                raise InputError(f"columns has {left!r}: {right!r}. Give a role and a header, both as text.")
            if not _role_named(left) and not _role_named(right):
                raise InputError(
                    f"columns has {left!r}: {right!r}, and neither is a role. {spelling_hint(left, ROLES)}"
                )

    def apply(self, columns: list[Column], final: bool) -> None:
        chosen: dict[int, dict[str, int]] = {}
        for pair in self._pairs:
            # Where both ways would do, the side that is a role's own name is the role.
            for role, title in sorted((pair, pair[::-1]), key=lambda way: way[0] not in ROLES):
                if (named := _role_named(role)) and (found := titled(columns, title)):
                    for at in found:
                        chosen.setdefault(at, {})[named] = CHOSEN
                    self._used |= {pair} if final else set()
                    break
        for at, roles in chosen.items():
            columns[at].roles = roles

    def with_roles(self, roles: Mapping[str, Any]) -> dict[str, Any]:
        """The user's choices, from role to header, changed as `roles` says."""
        titles = [title for each in roles.values() for title in (each if isinstance(each, list) else [each])]
        kept: dict[str, list[str]] = {}
        for left, right in self._pairs:
            role, title = (left, right) if left in ROLES or not _role_named(right) else (right, left)
            role = _role_named(role) or role
            if title not in titles and (role not in roles or role == "ignore"):
                kept.setdefault(role, []).append(title)
        for role, each in roles.items():
            kept.setdefault(role, []).extend(each if isinstance(each, list) else [each])
        return {role: each[0] if len(each) == 1 else each for role, each in kept.items()}

    def require_used(self, place: str, titles: list[str]) -> None:
        for left, right in self._pairs:
            if (left, right) not in self._used:
                title = right if left in ROLES or not _role_named(right) else left
                raise InputError(
                    f"{place} has no column {title!r}, which columns= names. {spelling_hint(title, titles)}"
                )


def _role_named(word: str) -> str | None:
    return word.lower() if word.lower() in ROLES else next(iter(roles_of(word)), None)
