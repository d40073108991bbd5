"""A small problem with every form of output, and tables of its runs."""

import numpy as np
import pandas as pd
import pytest

import bayescal as bc
from bayescal.files.runs.earlier import read_earlier

AGES = ["50-64", "65+"]
STRATA = pd.MultiIndex.from_product([["F", "M"], [0.5, 2.0]], names=["sex", "year"])
PRIORS = {"p die": (0.0, 1.0), "hr": (1.0, 3.0), "cycles": 30}
TITLES = ["total", "curve[0]", "curve[1]", "curve[2]", "cases[50-64]", "cases[65+]"]
TITLES += ["prev[F, 0.5]", "prev[F, 2]", "prev[M, 0.5]", "prev[M, 2]"]


def cells(p, hr):
    """A column for each of TITLES."""
    return np.stack([(k + 1) * p + np.sqrt(hr) / (k + 2) for k in range(len(TITLES))], axis=-1)


def simulate(params):
    values = cells(params["p die"], params["hr"])
    return {"total": values[0], "curve": values[1:4], "cases": values[4:6], "prev": values[6:], "cost": params["hr"]}


def problem(simulator=simulate, priors=PRIORS, **options):
    truth, normal = simulate({"p die": 0.4, "hr": 2.0}), bc.targets.Normal
    targets = {
        "total": normal(truth["total"], sd=0.05),
        "curve": normal(truth["curve"], sd=0.05),
        "cases": normal(truth["cases"], sd=0.05, index=AGES),
        "prev": normal(truth["prev"], sd=0.05, index=STRATA),
    }
    return bc.Problem(simulator, priors, targets, **options)


def with_outputs(table):
    return table.join(pd.DataFrame(cells(table["p die"], table["hr"]), table.index, TITLES))


def table_of(rows=40, seed=0):
    rng = np.random.default_rng(seed)
    return with_outputs(pd.DataFrame({"p die": rng.random(rows), "hr": rng.uniform(1, 3, rows)}))


def read(source, of=None):
    """The earlier runs as a matrix in the order of `table_of`."""
    earlier, _ = read_earlier(source, (of or problem())._model)
    outputs = [earlier.outputs[name].reshape(len(earlier.x), -1) for name in ("total", "curve", "cases", "prev")]
    return np.hstack([earlier.x, *outputs])


def answers_to(request, simulator=with_outputs):
    """A request with its outputs added."""
    return simulator(pd.read_csv(request))


def request_of(of, method="lhs", **options):
    """The RunsNeeded that a call raises."""
    with pytest.raises(bc.RunsNeeded) as needed:
        bc.calibrate(of, method, **options)
    return needed.value


def through_batches(of, method="amis", simulator=with_outputs, **options):
    """Answer every request. Returns the result, and the size of each round."""
    sizes = []
    while len(sizes) < 30:
        try:
            return bc.calibrate(of, method, **options), sizes
        except bc.RunsNeeded as needed:
            answers = answers_to(needed.path, simulator)
            answers.to_csv(needed.path.parent / "done" / needed.path.name, index=False)
            sizes.append(len(answers))
    raise AssertionError(f"It does not end: {sizes}")
