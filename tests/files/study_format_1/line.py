import numpy as np


def simulate(params, n, scale):
    line = params["p.start"][:, None] + scale * np.outer(params["slope"], [1, 2])
    return {"line": line, "events": params["rate"], "total": line.sum(axis=1)}


def allowed(params):
    return params["slope"] < params["ratio"]
