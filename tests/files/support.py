"""A small study whose posterior is known."""

MODEL = """
def simulate(params):
    return {"level": [params["a"]] * 2, "cost": 10 * params["a"], "by_arm": {"old": params["a"], "new": 1}}
"""
STUDY = """
seed = 1
ess = 100
draws = 400

[simulator]
python = "model.py:simulate"

[priors]
a = { family = "normal", mean = 0, sd = 1 }

[targets]
level = "level.csv"
"""


def write_study(folder, *edits, model=MODEL):
    """`edits` are pairs of a text in the study and its replacement."""
    text = STUDY
    for old, new in zip(edits[::2], edits[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    (folder / "model.py").write_text(model, "utf-8")
    (folder / "level.csv").write_text("time,value,se\n1,0.4,0.5\n2,0.6,0.5\n")
    (folder / "study.toml").write_text(text, "utf-8")
    return folder / "study.toml"
