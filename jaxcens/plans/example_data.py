"""What is known of a plan's data before it is run."""

import numpy as np

from jaxcens.data.covariates import paths_in
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.columns import causes_of
from jaxcens.plans.base import Plan


def is_inspected(plan: Plan) -> bool:
    """Whether the failures in any of its arms are known only to an interval."""
    return any(arm.plan.is_inspected for arm in plan.as_arms())


def example_data(family: type[Lifetime], plan: Plan) -> LifeTest:
    """Data with the columns that a concrete plan gives, and failures at each of its settings."""
    rows = []
    for size, setting in plan.units_by_setting(family):
        paths = paths_in(setting)
        moments = np.concatenate([[0], *(x.change_times() for x in paths.values())])
        for moment in np.unique(moments[moments < np.inf]):
            places = {k: np.sum(np.asarray(x.change_times()) <= moment) for k, x in paths.items()}
            now = {name: paths[name].levels.tolist()[i] for name, i in places.items()}
            rows.append((size, setting | now))
    ones, causes = np.ones(len(rows)), causes_of(family)
    return LifeTest(
        ones,
        failed=[size for size, _ in rows],
        since=0 * ones if is_inspected(plan) else None,
        cause=[causes[0]] * len(rows) if causes else None,
        covariates={name: [x[name] for _, x in rows] for name in rows[0][1]},
    )
