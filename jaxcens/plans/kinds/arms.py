"""Independent tests side by side, each at its own covariates."""

from collections.abc import Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.core.checks import is_traced
from jaxcens.core.fields import static
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Tree
from jaxcens.data.covariates import Covariate, map_labels, path_of, paths_in
from jaxcens.data.labels import Labels
from jaxcens.models.levels import as_covariate
from jaxcens.plans.base import Arm, Plan, Setting, check_plan


class Arms(Plan):
    """Several tests side by side, each on units of its own and at its own covariates.

    An accelerated test has an arm at each stress, and one arm with ``Steps`` is a step-stress test.
    ``n`` and ``m`` are totals, and the test ends when its last arm does.

    Args:
        arms: pairs of a plan and a dict of covariates, each a number, a label, ``Steps`` or a
            ``Ramp``.

    Raises:
        ValueError: if the arms set different covariates, or one is itself ``Arms`` or ``Joint``.

    >>> import jaxcens as jc
    >>> plan = Arms([(jc.TypeII(20, 10), {"temp": 170}), (jc.TypeI(10, 500.0), {"temp": 220})])
    >>> plan.n, plan.arms[1][1]
    (30, {'temp': 220.0})
    """

    plans: tuple[Plan, ...]
    settings: tuple[Setting, ...]
    common: tuple[str, ...] = static()  # the covariates that are one Steps for all the arms

    has_arms, has_one_population = True, False

    def __init__(self, arms: Iterable[tuple[Plan, Mapping[str, object]]]) -> None:
        pairs = list(arms) if isinstance(arms, Iterable) else []
        if not pairs or not all(
            isinstance(x, tuple | list) and len(x) == 2 and isinstance(x[1], Mapping) for x in pairs
        ):
            raise ValueError("arms must be a list of pairs, as in [(plan, {'temp': 170}), ...]")
        for plan, covariates in pairs:
            check_plan(plan)
            if not plan.has_one_population:
                raise ValueError(f"an arm cannot itself be {type(plan).__name__}")
            if set(covariates) != set(pairs[0][1]):
                raise ValueError(
                    f"every arm must set the same covariates, got {list(pairs[0][1])} "
                    f"and {list(covariates)}"
                )
        columns = {name: _column(name, [x[1][name] for x in pairs]) for name in pairs[0][1]}
        settings = [{name: x[i] for name, x in columns.items()} for i in range(len(pairs))]
        self._set(**_fields([Arm(x[0], own) for x, own in zip(pairs, settings, strict=True)]))
        self.__post_init__()

    @property
    def arms(self) -> list[tuple[Plan, dict[str, Tree]]]:
        """The pairs of a plan and its covariates."""

        def given(value: Covariate) -> object:
            if isinstance(value, Labels) and not is_traced(value):
                return value.names[int(value.codes)]
            return value

        pairs = zip(self.plans, self.settings, strict=True)
        return [(plan, {k: given(x) for k, x in setting.items()}) for plan, setting in pairs]

    def inner_plans(self) -> tuple[Plan, ...]:
        return self.plans

    def as_arms(self) -> tuple[Arm, ...]:
        return tuple(map(Arm, self.plans, self.settings))

    def with_arms(self, arms: Sequence[Arm]) -> Plan:
        return replaced(self, **_fields(arms))

    def units_by_setting(self, family: type) -> list[tuple[int, Setting]]:
        return [(plan.n, setting) for plan, setting in self.arms]

    def sample_rows(self) -> int:
        return sum(plan.sample_rows() for plan in self.plans)

    def __repr__(self) -> str:
        return f"Arms({self.arms!r})"


def _fields(arms: Sequence[Arm]) -> dict[str, object]:
    """The fields of the ``Arms`` that has these arms."""
    plans, settings = zip(*arms, strict=True)
    paths = paths_in(settings[0]).items()
    common = tuple(k for k, path in paths if all(path is x[k] or path == x[k] for x in settings))
    n, m = sum(plan.n for plan in plans), sum(plan.m for plan in plans)
    return {"n": n, "m": m, "plans": plans, "settings": settings, "common": common}


def _column(name: str, values: list[object]) -> list[Covariate]:
    """One covariate's value in each arm, checked. Labels are given one list of names."""
    found = [as_covariate(name, value) for value in values]
    if any(path_of(x).row_shape for x in found):
        raise ValueError(f"covariate {name} must be one number, label, Steps or Ramp in each arm")
    if len({type(x) for x in found if path_of(x).varies}) > 1:
        raise ValueError(f"covariate {name} cannot be Steps in one arm and a Ramp in another")
    labelled = [x for x in (path_of(x).levels for x in found) if isinstance(x, Labels)]
    if not labelled:
        return [float(x) if isinstance(x, np.ndarray) else x for x in found]  # type: ignore[misc]
    if len(labelled) < len(found):
        raise ValueError(f"covariate {name} must be a number in every arm, or a label in every arm")
    names = tuple(dict.fromkeys(label for x in labelled for label in x.names))

    def recoded(labels: Labels) -> Labels:
        return Labels(np.array([names.index(x) for x in labels.names])[labels.codes], names)

    return map_labels(recoded, found)


def stacked(settings: Sequence[Setting]) -> Setting:
    """The arms' covariates with a leading axis of arms. A constant beside a path becomes a path."""
    columns = {}
    for name in settings[0]:
        values = [jax.tree.map(jnp.asarray, setting[name]) for setting in settings]
        columns[name] = max(map(path_of, values), key=lambda path: path.varies).stacked(values)
    # A plan's leaves are traced as floats, and so were the labels' codes.
    return map_labels(lambda x: Labels(x.codes.astype(jnp.int32), x.names), columns)
