"""The words that head columns, and the role that each gives its column."""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache


def _set_of(words: str) -> frozenset[str]:
    return frozenset(words.split())


# "size" is a denominator that does not say whether it counts people or person-time.
MEASURES = ("value", "se", "lower", "upper", "count", "n", "exposure", "size", "sdlog", "dispersion")
ROLES = (*MEASURES, "weight", "target", "family", "index", "ignore")

# Each role's words, in ranks: a column of an earlier rank beats one of a later rank.
_WORDS = {
    "value": (
        "value values val estimate estimates est pointestimate mean average avg observed obs observation "
        "observedvalue targetvalue meanvalue centralestimate numericvalue datavalue obsvalue "
        "best bestestimate wert valor valeur valore waarde",
        "prevalence prev survival surv incidence mortality rate proportion prop probability prob risk percent "
        "percentage pct share fraction ratio hazardratio oddsratio relativerisk hr rr median cost y "
        "incidencerate mortalityrate survivalprobability overallsurvival cumulativeincidence "
        "cruderate deathrate ageadjustedrate agestandardisedrate agestandardizedrate agespecificrate asr asmr",
    ),
    "se": (
        "se stderr stderror sterr sterror standarderror standarderrors standarderr sem serr "
        "standarderrorofthemean standardfehler erreurtype errorestandar",
        "sd std stdev stddev standarddeviation sigma",
    ),
    "count": (
        "count counts events event cases case successes numerator nevents ncases eventcount casecount "
        "observedcount observedcases observedevents falle",
        "deaths ndeaths positive positives npositive npos infections infected cancers diagnoses admissions "
        "responders frequency freq newcases incidentcases",
        "observed obs k r x y number num",
    ),
    "n": (
        "n samplesize trials total ntotal totaln ntrials atrisk natrisk nrisk tested ntested examined screened",
        "size denominator denom sample participants subjects patients",
    ),
    "exposure": (
        "exposure personyears personyear persontime personmonths persondays personyrs py pys pyr pyrs pyears pyar "
        "personyearsatrisk patientyears womanyears timeatrisk yearsatrisk exposuretime personenjahre",
    ),
    "size": ("population pop populationsize populationatrisk people persons women men",),
    "sdlog": ("sdlog selog logse logsd",),
    "dispersion": ("dispersion",),
    "weight": ("weight weights",),
    "target": (
        "target targets targetname targetnames targetid",
        "outcome output endpoint measure indicator variable name",
    ),
    "family": ("family likelihood distribution dist",),
}
_RANKS = {
    role: {word: rank for rank, words in reversed(list(enumerate(ranks))) for word in words.split()}
    for role, ranks in _WORDS.items()
}
_INDEX_WORDS = _set_of(
    "time times t timepoint age ages agegroup ageband agegrp year years yr month months week weeks day days date "
    "quarter cycle period wave round visit followup group groups subgroup stratum strata sex gender stage grade "
    "category class kind type state region country site arm cohort race ethnicity bin band "
    "zeit jahr monat alter gruppe temps annee mois groupe tiempo ano mes edad grupo"
)
_NO_SUBJECTS = _INDEX_WORDS | {"rel"}
_INDEX_FILLERS = _set_of(
    "in at of since from to start end min max low high lower upper mid midpoint point range cat calendar birth "
    "diagnosis follow up yrs risk"
)
_AROUND_BOUND = r"(?:\d\d|ci|cri|ui|cl|conf|confidence|credible|uncertainty|interval|int|limits?|bounds?|pct|of|the)*"
_BOUNDS = {
    "lower": (rf"x?{_AROUND_BOUND}(lower|low|lo|lwr|lb|lcl|lci|lcb|ll|l){_AROUND_BOUND}", r"(2[._,]5|0?[._]?025)"),
    "upper": (rf"x?{_AROUND_BOUND}(upper|high|hi|upr|up|ub|ucl|uci|ucb|ul|u){_AROUND_BOUND}", r"(97[._,]5|0?[._]?975)"),
}
# The ends of a range that is not a confidence interval. Other bounds beat these, by their rank.
RANGE_RANK = 3
_RANGE_ENDS = {"min": "lower", "minimum": "lower", "max": "upper", "maximum": "upper"}
# imabc narrows its current bounds until they reach the stopping bounds, which are the target.
_IMABC = {
    "stoppinglowerbound": "lower",
    "stoppingupperbound": "upper",
    "lowerboundsstop": "lower",
    "upperboundsstop": "upper",
    "lowerboundsstart": "ignore",
    "upperboundsstart": "ignore",
    "currentlowerbound": "ignore",
    "currentupperbound": "ignore",
}
ERROR_ROLES = frozenset({"se", "lower", "upper"})
# Words that tell an estimate from its bounds, as in "prev_mean" beside "prev_lo".
POINT_WORDS = _set_of("estimate estimates est value val mean median central point mid best")
_CODE = re.compile(
    r"(?i:(.*[\W_])?(id|code|iso\d?|fips|iso[ _]numeric)|lat|latitude|long?_?|longitude)|.*[a-z](ID|Id|Code)"
)
# The headers that R and pandas give to row names, and that people give to row numbers.
ROW_NUMBERS = re.compile(
    r"(?i)|unnamed: ?\d+(\.\d+)?|x(\.\d+)?|v1|\.\.\.\d+|#|index|level_0|row(\.?names?| ?num(ber)?)?|id|no\.?"
)
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
# Longer text is a sentence, not a header.
_LONGEST = 120


def words_of(text: str) -> list[str]:
    """Lower-case words without accents or punctuation."""
    plain = "".join(char for char in unicodedata.normalize("NFKD", text) if not unicodedata.combining(char))
    return re.findall(r"[^\W_]+", plain.casefold())


def without_units(header: str) -> str:
    return re.sub(r"(?i)[ _,]per[ _]?\d.*", "", _BRACKETS.sub(" ", header)).strip() or header


@lru_cache(maxsize=4096)
def roles_of(header: str) -> dict[str, int]:
    """The roles that a header may stand for, each with its rank."""
    if len(header) > _LONGEST:
        return {}
    if header == "%":
        return {"value": 1}
    if role := _IMABC.get("".join(words_of(header)).removesuffix("s")):
        return {role: RANGE_RANK}
    for text in (header, without_units(header)):
        if roles := _plain_roles(text):
            return roles
        if qualified := split_qualifier(text):
            return {qualified[1]: RANGE_RANK if _RANGE_ENDS.keys() & set(words_of(text)) else 2}
    return {}


def split_qualifier(header: str) -> tuple[str, str] | None:
    """For a header such as "prev_se" or "lower survival": what it qualifies, and its own role."""
    return next(
        (("".join(subject), role) for subject, role in qualifier_splits(header) if not _NO_SUBJECTS & set(subject)),
        None,
    )


def qualifier_splits(header: str) -> Iterator[tuple[list[str], str]]:
    """Each way to part a header into the words of a subject, and a standard error or bound of that subject."""
    words = header_words(header)
    # These are errors on another scale. SEER's "SE Rel" is the plain error of relative survival.
    other_scale = {"log", "ln", "logit", "rel", "relative"} & set(words) and words[:2] != ["se", "rel"]
    if other_scale or len(header) > _LONGEST:
        return
    for cut in range(1, len(words)):
        for subject, rest in ((words[:cut], words[cut:]), (words[cut:], words[:cut])):
            roles = _plain_roles(" ".join(word for word in rest if word not in POINT_WORDS)).keys() & ERROR_ROLES
            if roles and len("".join(rest)) > 1:
                yield [word for word in subject if word not in ("of", "the")], min(roles)


def header_words(header: str) -> list[str]:
    """As `words_of`, and a capital starts a new word, as in "RateLow"."""
    return words_of(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", header))


def is_remark(header: str) -> bool:
    return bool(re.fullmatch(r"(?i)(foot)?notes?|comments?|remarks?|description|units?", header))


def is_code(header: str) -> bool:
    """Whether a header announces identifiers or coordinates, as "sex_id" and "Age Group Code" do."""
    return len(header) <= _LONGEST and bool(_CODE.fullmatch(header))


def _plain_roles(header: str) -> dict[str, int]:
    words = words_of(header)
    key = "".join(words)
    counted = re.sub(r"^(numberof|number|noof|numof|num)(?=.)", "", key)
    roles = {role: ranks[key] for role, ranks in _RANKS.items() if key in ranks}
    roles = roles or {role: _RANKS[role][counted] for role in ("count", "n", "size") if counted in _RANKS[role]}
    for role, (named, quantile) in _BOUNDS.items():
        if re.fullmatch(named, key) or re.fullmatch(rf"(?i)(x|q|p|ci)?[ _]?{quantile}[ %.]*", header):
            roles[role] = 0
    if key in _RANGE_ENDS:
        roles[_RANGE_ENDS[key]] = RANGE_RANK
    if not roles and _INDEX_WORDS & set(words) and set(words) <= _INDEX_WORDS | _INDEX_FILLERS:
        return {"index": 0}
    if not roles and len(words) > 1 and words[-1] in ("pct", "percent"):
        return _plain_roles(" ".join(words[:-1]))
    return roles


def says_percent(header: str) -> bool:
    """Whether a header gives its unit as per cent. The sign in "95% CI" does not."""
    rest = re.sub(r"(?i)\d[ _]?(%|pct|percent)", "", header)
    return "%" in rest or bool({"percent", "percentage", "pct"} & set(words_of(rest)))
