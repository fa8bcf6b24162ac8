"""What is known of a plan's data before it is run."""

import numpy as np

from jaxcens.data.lifetest import LifeTest
from jaxcens.data.steps import Steps
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.columns import causes_of
from jaxcens.plans.base import Plan
from jaxcens.plans.kinds.arms import Arms, Setting, plans_in
from jaxcens.plans.kinds.joint import Joint
from jaxcens.plans.kinds.timed import Inspections


def populations(family: type[Lifetime], plan: Plan) -> list[tuple[int, Setting]]:
    """The number of units at each setting of the covariates."""
    if isinstance(plan, Joint):
        return [(size, {plan.covariate(family): label}) for label, size in plan.sizes.items()]
    return (
        [(x.n, setting) for x, setting in plan.arms] if isinstance(plan, Arms) else [(plan.n, {})]
    )


def is_inspected(plan: Plan) -> bool:
    """Whether any of its failures are known only to an interval."""
    return any(isinstance(x, Inspections) for x in plans_in(plan))


def outline(family: type[Lifetime], plan: Plan) -> LifeTest:
    """Data with the columns that a concrete plan gives, and failures at each of its settings."""
    rows = []
    for size, setting in populations(family, plan):
        steps = {name: x for name, x in setting.items() if isinstance(x, Steps)}
        moments = np.concatenate([[0], *(x.changes for x in steps.values())])
        for moment in np.unique(moments[moments < np.inf]):
            now = {
                k: x.levels.tolist()[np.sum(np.asarray(x.changes) <= moment)]
                for k, x in steps.items()
            }
            rows.append((size, setting | now))
    ones, causes = np.ones(len(rows)), causes_of(family)
    return LifeTest(
        ones,
        failed=[size for size, _ in rows],
        since=0 * ones if is_inspected(plan) else None,
        cause=[causes[0]] * len(rows) if causes else None,
        covariates={name: [x[name] for _, x in rows] for name in rows[0][1]},
    )
