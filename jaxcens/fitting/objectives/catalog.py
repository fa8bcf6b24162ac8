"""The methods of estimation, by the names that ``fit`` and ``study`` take."""

from jaxcens.core.checks import as_floats, check_choice
from jaxcens.core.jaxprs import Identity
from jaxcens.core.pytree import replaced
from jaxcens.fitting.objectives.base import Objective
from jaxcens.fitting.objectives.likelihood import Likelihood
from jaxcens.fitting.objectives.linear import ApproximateLikelihood, BestLinearUnbiased
from jaxcens.fitting.objectives.own import ObjectiveFunction, OwnObjective, Penalty, traced_number
from jaxcens.fitting.objectives.spacings import Spacings
from jaxcens.fitting.objectives.squares import (
    CramerVonMises,
    LeastSquares,
    RankRegression,
    WeightedLeastSquares,
)
from jaxcens.lifetimes.base import Lifetime

_SQUARES = LeastSquares, WeightedLeastSquares, CramerVonMises, RankRegression
_LINEAR = BestLinearUnbiased, ApproximateLikelihood
OBJECTIVES = {x.name: x for x in (Likelihood, Spacings, *_SQUARES, *_LINEAR)}


def objective_for(
    method: str | ObjectiveFunction, penalty: Penalty | None, life: Lifetime
) -> Objective:
    """A user's ``method`` and ``penalty``, for fits of the family that ``life`` is in."""
    if callable(method):
        objective: Objective = OwnObjective(function=Identity(method))
    else:
        check_choice("method", method, OBJECTIVES)
        objective = OBJECTIVES[method]()
    if penalty is None:
        return objective
    if not callable(penalty):
        raise ValueError(f"penalty must be a function of a lifetime, got {penalty!r}")
    if not objective.takes_penalty:
        raise ValueError(f"method {method!r} takes no penalty: write the sum as an objective")
    return replaced(objective, penalty=traced_number("penalty", penalty, as_floats(life)))
