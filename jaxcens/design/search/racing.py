"""A good scheme under a simulated criterion: a few likely ones, raced on ever more tests.

Simulation changes the value of the best scheme far more than it changes which one that is. So the
runners are the best in a large test, and a spread of others from the quickest to the slowest.
"""

import dataclasses
import itertools
from typing import cast

import numpy as np

from jaxcens.design.criteria.base import Criterion
from jaxcens.design.problem import SLACK, DesignProblem
from jaxcens.design.search.exhaustive import scheme_count, too_many
from jaxcens.design.search.heuristic import best_of, polish, two_point_schemes
from jaxcens.design.search.scoring import SchemeScorer
from jaxcens.plans.kinds.progressive import Progressive

_MOST_LISTED, _LIKELY, _SPREAD = 5000, 8, 32
_HEATS = (1 / 16, 10), (1 / 4, 3)  # the share of the tests that each uses, and the schemes it keeps


def _all_schemes(n: int, m: int) -> np.ndarray:
    cuts = np.array(list(itertools.combinations(range(1, n), m - 1)), int)
    return np.diff(cuts.reshape(scheme_count(n, m), -1), prepend=0, append=n) - 1


def _runners(goal: DesignProblem, n: int, m: int, is_exhaustive: bool) -> np.ndarray:
    is_listed = scheme_count(n, m) <= _MOST_LISTED
    if is_exhaustive and not is_listed:
        raise too_many(n, m)
    schemes = _all_schemes(n, m) if is_listed else two_point_schemes(n, m, _MOST_LISTED)
    timing = dataclasses.replace(goal, objective=cast(Criterion, goal.time_criterion))
    times, excess = SchemeScorer.of(timing, n, m).score(schemes)
    schemes = schemes[excess <= SLACK][np.argsort(times[excess <= SLACK], kind="stable")]
    if is_exhaustive or len(schemes) <= _LIKELY + _SPREAD:
        return schemes
    runners = schemes[np.linspace(0, len(schemes) - 1, _SPREAD).round().astype(int)]
    if (guide := cast(Criterion, goal.objective).large_sample()) is not None:
        scorer = SchemeScorer.of(dataclasses.replace(goal, objective=guide), n, m)
        likely = best_of(scorer, schemes, _LIKELY)
        runners = np.vstack([polish(scorer, likely[0]), likely, runners])
    return np.unique(runners, axis=0)


def race(goal: DesignProblem, n: int, m: int, is_exhaustive: bool) -> tuple[Progressive, float]:
    """The best scheme found within the caps, and its value. All share their random numbers."""
    criterion, schemes = cast(Criterion, goal.objective), _runners(goal, n, m, is_exhaustive)

    def values(criterion: Criterion) -> np.ndarray:
        found = np.array([criterion(Progressive(x)) for x in schemes], float)
        return np.where(np.isnan(found), np.inf, found)

    for heat, (share, kept) in enumerate(() if is_exhaustive else _HEATS):
        if len(schemes) > kept:
            schemes = schemes[np.argsort(values(criterion.rerun(heat, share)))[:kept]]
    final = values(criterion)
    return Progressive(schemes[final.argmin()]), float(final.min())
