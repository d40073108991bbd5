"""How a search under noise is followed up."""

from dataclasses import dataclass

import numpy as np

from bayescal.numerics.noisy.runoff import runoff
from bayescal.numerics.noisy.survey import Survey
from bayescal.numerics.noisy.verdict import Follows, examine, is_lower


@dataclass(frozen=True)
class Plan:
    # The share of the budget, and the most designs, that are held back for a quadratic about its end.
    checking_share: float
    checking_designs: int = 12
    # When the estimate moves on to that quadratic's minimum.
    follows: Follows = is_lower
    # A paper's algorithm runs as printed on any simulator, and its answer stands however bad it is.
    published: bool = False


PUBLISHED = Plan(0.1, follows=lambda model, point: False, published=True)


def check(survey: Survey, plan: Plan, contested: int) -> None:
    """Fit a quadratic about the search's end. Any better answer that turns up becomes the last visit.

    `contested` runs are kept for a contest with earlier points, if the noise is loud.
    """
    landscape = survey.landscape
    point = searched = landscape.visits[-1].point
    if not plan.published:
        # The search's last step was never run, and may have left the valley.
        survey.listen(point)
        if (point := survey.vetted(point)) is not searched:
            survey.model = None
            landscape.visit(point, np.nan)
    loud = survey.noise_sd > landscape.rise and contested > 0
    point = examine(survey, point, plan.follows, spare=contested if loud else 0)
    # A contest of single runs would bring back a bias that smoothing the outputs has removed.
    if loud and (survey.model is None or survey.model.bias(point) <= survey.noise_sd / 4):
        runoff(survey, point, searched)
