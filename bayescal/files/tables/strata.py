"""What a label covers: everyone, one sex, or a band of ages or years. From that, whether two labels overlap."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

from bayescal.files.tables.vocabulary import words_of

# These patterns are matched to a label's lower-case words, joined by spaces.
_SUM = r"((grand|sub) ?)?(totals?|sum|summe|gesamt|insgesamt|totale|totaal)"
_TOTAL = re.compile(
    rf"({_SUM}|ensemble|todos|tous|alle)( (all .*|population|deaths|cases|persons|ages?|sample|cohort))?"
    r"|(age(group)? ?)?all(?! (other|remaining|else))( .*|ages?)?|overall|global|world|national|whole population"
    r"|age (standardi[sz]ed|adjusted)( rate)?|any( age| type| stage| race)?"
    r"|(tous|todas|todos|alle|tutte) .+"
)
_SUBTOTAL = re.compile(r".+ (sub)?total|total (\d|for |in |of ).*")
_ONE_SEX = re.compile(
    r"(sex )?(males?|females?|m|f|men|women|man|woman|boys|girls|mle|fmle|"
    r"hommes|femmes|hombres|mujeres|homens|mulheres|manner|frauen|mannlich|weiblich|maschi|femmine|mannen|vrouwen)"
)
_BOTH_SEXES = re.compile(
    r"(sex )?(both( sexes| genders)?( combined)?|btsx|a|b|t|p|mf|persons?|people|combined|mixed|"
    r"ambos( os)?( sexos)?|(les )?deux sexes|beide( geschlechter)?|zusammen|"
    r"(males?|men|m|females?|women|f) (and )?(females?|women|f|males?|men|m))"
)
_LEUKAEMIAS = {"AML", "CLL", "CML"}
# One count, expressed in several ways.
_METRICS = {"number", "count", "rate", "percent", "percentage", "crude rate", "age adjusted rate"}
_BRITAIN = {"england", "wales", "scotland", "england and wales"}
_PLACES_WITHIN = {
    "england and wales": {"england", "wales"},
    "great britain": _BRITAIN,
    "united kingdom": {*_BRITAIN, "great britain", "northern ireland"},
}

DATE = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/. ])(\d\d?|[A-Za-z]{3,9})\2(\d\d){1,2}|[A-Za-z]{3,9} \d\d?,? \d{4}"
)
_UNITS_IN_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1}
_END = r"(\d+(?:\.\d+)?) ?(days?|weeks?|months?|mo|years?|yrs?|y)?(?!(?!plus)[a-z]{3})"
_FORMS = {
    "between": re.compile(rf"{_END} ?(?:[-–—]|to|through|(?<=\d),(?= ?\d+[])])) ?<? ?{_END}"),
    "below": re.compile(rf"(?:<=?|≤|under|below|less than|up to) ?{_END}"),
    "from": re.compile(rf"{_END} ?(?:\+|plus|(?:and|or|&) (?:over|older|above|more))"),
    "above": re.compile(rf"(?:>=?|≥|over|above) ?{_END}"),
    "at": re.compile(_END),
}
_SIGNS = {"lt": "<", "le": "<=", "ge": ">=", "gt": ">"}
_AGE_WORDS = {"age", "aged", "ages", "agegroup", "group", "year", "years", "yrs", "y", "old", "of"}
_AGE_WORDS |= {"adults", "children", "adolescents", "young", "people", "persons"}
_OF_WHICH = re.compile(r"(of wh(ich|om)|thereof|davon|darunter|dont) ")
_PART = r"(?:[qhwm] ?\d\d?|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)"
_PART_OF_YEAR = re.compile(rf"(\d{{4}}) ?{_PART}|{_PART} (\d{{4}})")
# A band that starts at such an age lies within "Adults". Older bands may stand beside it as "the elderly".
_ADULT_FROM, _ADULT_BY = 15, 60
# No label of a stratum is longer.
_LONGEST = 80


@dataclass(frozen=True)
class Band:
    """`subject` is what the label says besides, such as "women" in "Women 15-49"."""

    low: float
    high: float
    subject: str = ""

    @property
    def is_range(self) -> bool:
        return self.low < self.high

    def overlaps(self, other: "Band") -> bool:
        """Bands that only share an end, as 0-5 and 5-10 do, are taken not to."""
        subjects = {self.subject, other.subject}
        if len(subjects) > 1 and not ("" in subjects and _ONE_SEX.fullmatch(max(subjects))):
            return False
        if self.is_range and other.is_range:
            return max(self.low, other.low) < min(self.high, other.high)
        point, band = (other, self) if self.is_range else (self, other)
        return band.low <= point.low < band.high


@lru_cache(maxsize=4096)
def band_of(label: str) -> Band | None:
    """For a label such as "15-49 years", "<1", "85+", "C00-C97" or "2001"."""
    if codes := re.fullmatch(r"([A-Z])(\d\d)(?: ?[-–] ?([A-Z])(\d\d))?", label):
        low = 100 * ord(codes[1]) + int(codes[2])
        return Band(low, 100 * ord(codes[3]) + int(codes[4]) + 0.5 if codes[3] else low, "code")
    text = label.lower().replace("_", " ") if len(label) <= _LONGEST else ""
    text = re.sub(r"^(ages? ?\d+) (?=\d)|^(y?\d\d?)[ t](?=\d\d?$)", r"\1\2-", text)
    # A bare hyphen, as in 2001-03, may come before a month or a week.
    text = re.sub(r"^(\d\d)(\d\d)(?: - | ?– ?)(\d\d)$", r"\1\2-\1\3", text)
    # Eurostat's codes, such as Y_LT15 and Y_GE65.
    text = re.sub(r"^y (lt|le|ge|gt)(?=\d)", lambda code: _SIGNS[code[1]], text)
    for form, pattern in _FORMS.items():
        if match := pattern.search(text):
            rest = words_of(f"{text[: match.start()]} {text[match.end() :]}")
            subject = " ".join(word for word in rest if word not in _AGE_WORDS)
            return None if re.search(r"\d", subject) else _band(form, match, subject)
    return None


def _band(form: str, match: re.Match[str], subject: str) -> Band | None:
    def in_years(number: str, unit: str | None) -> float:
        return float(number) * _UNITS_IN_YEARS[(unit or "y")[0]]

    if form == "between":
        low, high = in_years(match[1], match[2] or match[4]), in_years(match[3], match[4])
        # 2020-03 and 03-2020 are months.
        return (
            Band(low, high, subject) if low < high and not (low <= 53 and 1900 < high < 2100 and high % 100) else None
        )
    end = in_years(match[1], match[2])
    if form == "above" and not re.match(">=|≥", match[0]):
        end = math.nextafter(end, math.inf)
    return Band(-math.inf if form == "below" else end, math.inf if form in ("from", "above") else end, subject)


@lru_cache(maxsize=4096)
def _plain(label: str) -> str:
    return " ".join(words_of(label[:_LONGEST]))


def is_both_sexes(label: str, labels: Collection[str]) -> bool:
    """ "Both" and "Persons" are totals only beside a sex: an arm of a trial may get both drugs."""
    if not _BOTH_SEXES.fullmatch(_plain(label)):
        return False
    sexes = [is_one_sex(other) for other in labels if other != label]
    return any(sexes) if len(label) > 1 else sexes == [True, True]


def is_total(label: str, labels: Collection[str]) -> bool:
    """Whether a label covers all the others in its column."""
    if label == "ALL" and _LEUKAEMIAS & set(labels):
        return False
    if _plain(label) in ("mean", "average"):
        return all(re.search(r"\d", other) for other in labels if other != label)
    if _TOTAL.fullmatch(_plain(label)):
        return True
    if _SUBTOTAL.fullmatch(_plain(label)):
        # "North total" and "South total" alone are separate data.
        return not all(_SUBTOTAL.fullmatch(_plain(other)) for other in labels)
    return is_both_sexes(label, labels)


def is_sum(label: str) -> bool:
    return bool(re.fullmatch(_SUM, _plain(label)))


def is_one_sex(label: str) -> bool:
    return bool(_ONE_SEX.fullmatch(_plain(label)))


def is_metric(label: str) -> bool:
    return _plain(label) in _METRICS


def overlaps(labels: list[str]) -> dict[int, set[int]]:
    """For each label that covers some of the same data as others, the positions of those others."""
    bands = [band_of(label) for label in labels]
    found = {}
    for at, (label, band) in enumerate(zip(labels, bands, strict=True)):
        if is_total(label, labels):
            found[at] = set(range(len(labels)))
        elif band and band.is_range:
            found[at] = {other for other, each in enumerate(bands) if each and band.overlaps(each)}
        elif is_metric(label):
            found[at] = {other for other, each in enumerate(labels) if is_metric(each)}
        elif within := _PLACES_WITHIN.get(_plain(label)):
            found[at] = {other for other, each in enumerate(labels) if _plain(each) in within}
    for whole, part in _parts_by_name(labels, bands):
        found.setdefault(whole, set()).add(part)
    return {at: others - {at} for at, others in found.items() if others - {at}}


def _parts_by_name(labels: list[str], bands: list[Band | None]) -> Iterator[tuple[int, int]]:
    """Wholes and their parts: "Women" and "Women 15-24", "2019" and "2019 Q1", or a row and the "of which" below it."""
    positions = {_plain(label): at for at, label in enumerate(labels)}
    sexes = [at for at, label in enumerate(labels) if len(label) > 1 and is_one_sex(label)]
    ages = [at for at, band in enumerate(bands) if band and band.is_range and not band.subject]
    # The same people, once by sex and once by age.
    yield from product(sexes, ages) if len(sexes) > 1 < len(ages) else ()
    whole = None
    for at, (label, band) in enumerate(zip(map(_plain, labels), bands, strict=True)):
        if not _OF_WHICH.match(label):
            whole = at
        elif whole is not None:
            yield whole, at
        period = _PART_OF_YEAR.fullmatch(label)
        wholes = [period[1] or period[2]] if period else [band.subject] if band and band.is_range else []
        if band and band.is_range and not band.subject and _ADULT_FROM <= band.low < _ADULT_BY:
            wholes.append("adults")
        yield from ((positions[name], at) for name in wholes if name and name in positions)
