"""Errors and warnings as an R user must type their remedies."""

import re

_SPELLINGS = (
    (r"\bTrue\b", "TRUE"),
    (r"\bFalse\b", "FALSE"),
    (r"\b(is |=)None\b", r"\1NULL"),
    (r"\bbc\.check\(problem\)", "check()"),
    (r"\b(bc\.)?Problem\(\.\.\., ", "calibrate(..., "),
    (r"\bbc\.priors\.", "prior_"),
    (r"\bbc\.load\b", "read_result"),
    (r"\bbc\.(?=(calibrate|check|compare|predict|profile|read_targets|report|sensitivity)\b)", ""),
    (r"\bsimulator=", "model="),
    (r"\b[Aa] dict \(in R, a named list\)", "a named list"),
    (r"\bGive a dict\b", "Give a named list"),
    (r"\bReturn a dict\b", "Return a named list"),
    (r"; in a study, write log_likelihood = true under \[simulator\]", ""),
    (r"(?s)^The simulator's output 'log_likelihood'.*", "Give targets, or a model that returns one log-likelihood."),
    (r"(?s)^(\w+\$.*\b(sd|columns|where|family)=.*)", r"\1\nSuch options go in read_targets(table, ...)."),
)
_TARGET = re.compile(r"\bbc\.targets\.(\w+)")
_DICT = re.compile(r"\{('[^{}]*': [^{}]*)\}")


def in_r_terms(text: str) -> str:
    for python, r in _SPELLINGS:
        text = re.sub(python, r, text)
    text = _TARGET.sub(lambda found: "target_" + _snake_case(found[1]), text)
    return _DICT.sub(lambda found: f"list({_entries(found[1])})", text)


def _snake_case(name: str) -> str:
    return re.sub(r"(?<=.)(?=[A-Z])", "_", name.replace("LogN", "Logn")).lower()


def _entries(text: str) -> str:
    text = re.sub(r"\[([^][]*)\]", r"c(\1)", text)
    return re.sub(r"'([A-Za-z][\w.]*)': ", r"\1 = ", text).replace("': ", "' = ")
