"""Whether the constraint holds an estimate back."""

from dataclasses import replace

import numpy as np

from bayescal.checks import listed
from bayescal.errors import Notice
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty.shape import Shape, convex_hessian


def constraint_notices(surface: Surface, shape: Shape | None) -> list[Notice]:
    """It does if the fit improves along a step that the constraint rules out from its first tenth. It costs no run."""
    if shape is None or not surface.space.constrained:
        return []
    hessian, free = convex_hessian(surface, shape), np.zeros((1, surface.size), dtype=bool)
    region = replace(surface.region, allowed=None)
    step = region.best_ends(shape.u[None], shape.gradient[None], hessian[None], free, np.ones(1))[0] - shape.u
    if -shape.gradient @ step < 0.01 * surface.objective.unit or surface.allowed(shape.u + step[None] / 10)[0]:
        return []
    nudged = shape.u - np.diag(np.sign(shape.gradient)) * np.abs(step).max() / 10
    held = np.array(surface.space.names, dtype=object)[~surface.allowed(nudged)]
    text = (
        f"The estimate lies on the edge of the constraint, which holds {listed(held) or 'it'} back: the fit is better "
        "beyond. Check the constraint. If it is right, take intervals from bc.profile or a posterior method."
    )
    return [Notice("at-constraint", text)]
