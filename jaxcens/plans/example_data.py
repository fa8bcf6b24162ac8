"""What is known of a plan's data before it is run."""

import numpy as np

from jaxcens.data.covariates import paths_in
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.columns import causes_of
from jaxcens.plans.base import Plan


def gives_intervals(plan: Plan) -> bool:
    """Whether some failures in any of its arms are known only to an interval."""
    rules = (arm.plan.without_groups()[0] for arm in plan.as_arms())
    return any(x.is_inspected or x.unobserved_failures for x in rules)


def masks_causes(plan: Plan) -> bool:
    """Whether any of its arms is ``Masked``."""
    return any(arm.plan.masking_chance() is not None for arm in plan.as_arms())


def example_data(family: type[Lifetime], plan: Plan) -> LifeTest:
    """Data with the columns that a concrete plan gives, and failures at each of its settings."""
    rows = []
    for size, setting in plan.units_by_setting(family):
        paths = paths_in(setting)
        moments = np.concatenate([x.example_times() for x in paths.values()] or [np.zeros(1)])
        for moment in np.unique(moments[moments < np.inf]):
            now = {name: path.example_at(moment) for name, path in paths.items()}
            rows.append((size, setting | now))
    causes: list[str | None] = [*causes_of(family)[:1]] * len(rows)
    if causes and masks_causes(plan):
        rows, causes = rows * 2, causes + [None] * len(rows)
    ones = np.ones(len(rows))
    return LifeTest(
        ones,
        failed=[size for size, _ in rows],
        since=0 * ones if gives_intervals(plan) else None,
        cause=causes or None,
        covariates={name: [x[name] for _, x in rows] for name in rows[0][1]},
    )


def typical_times(life: Lifetime, plan: Plan) -> np.ndarray:
    """An early and a late quantile of the units that can fail, at each of the plan's settings."""
    owns = (life.at(**setting) for _, setting in plan.units_by_setting(type(life)))
    return np.concatenate([x.ppf(np.array([0.15, 0.85]) * float(x.cdf(np.inf))) for x in owns])
