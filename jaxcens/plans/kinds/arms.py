"""Independent tests side by side, each at its own covariates."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.core.checks import is_traced
from jaxcens.core.fields import static
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Tree
from jaxcens.data.labels import Labels
from jaxcens.data.steps import Steps, levels_in
from jaxcens.models.levels import as_covariate
from jaxcens.plans.base import Plan, check_plan, rows_in
from jaxcens.plans.kinds.joint import Joint

Setting: TypeAlias = dict[str, Tree]
"""One value of each covariate: a number, a label or ``Steps``."""


class Arms(Plan):
    """Run each plan on units of its own, at that arm's covariates.

    One arm with ``Steps`` is a step-stress test. ``n`` and ``m`` are totals, and the test ends when
    its last arm does.

    >>> import jaxcens as jc
    >>> plan = Arms([(jc.TypeII(20, 10), {"temp": 170}), (jc.TypeI(10, 500.0), {"temp": 220})])
    >>> plan.n, plan.arms[1][1]
    (30, {'temp': 220.0})
    """

    plans: tuple[Plan, ...]
    settings: tuple[Setting, ...]
    common: tuple[str, ...] = static()  # the covariates that are one Steps for all the arms

    def __init__(self, arms: Iterable[tuple[Plan, Mapping[str, Tree]]]) -> None:
        pairs = list(arms) if isinstance(arms, Iterable) else []
        if not pairs or not all(
            isinstance(x, tuple | list) and len(x) == 2 and isinstance(x[1], Mapping) for x in pairs
        ):
            raise ValueError("arms must be a list of pairs, as in [(plan, {'temp': 170}), ...]")
        for plan, covariates in pairs:
            check_plan(plan)
            if isinstance(plan, Arms | Joint):
                raise ValueError(f"an arm cannot itself be {type(plan).__name__}")
            if set(covariates) != set(pairs[0][1]):
                raise ValueError(
                    f"every arm must set the same covariates, got {list(pairs[0][1])} "
                    f"and {list(covariates)}"
                )
        columns = {name: _column(name, [x[1][name] for x in pairs]) for name in pairs[0][1]}
        self._set(
            n=sum(plan.n for plan, _ in pairs),
            m=sum(plan.m for plan, _ in pairs),
            plans=tuple(plan for plan, _ in pairs),
            settings=tuple({k: x[i] for k, x in columns.items()} for i in range(len(pairs))),
            common=tuple(
                name
                for name, (first, *rest) in columns.items()
                if isinstance(first, Steps) and all(x is first or first == x for x in rest)
            ),
        )
        self.__post_init__()

    @property
    def arms(self) -> list[tuple[Plan, Setting]]:
        """The pairs of a plan and its covariates."""

        def given(value: Tree) -> Tree:
            is_label = isinstance(value, Labels) and not is_traced(value)
            return value.names[int(value.codes)] if is_label else value

        pairs = zip(self.plans, self.settings, strict=True)
        return [(plan, {k: given(x) for k, x in setting.items()}) for plan, setting in pairs]

    def _inner(self) -> tuple[Plan, ...]:
        return self.plans

    def _rows(self) -> int:
        return sum(map(rows_in, self.plans))

    def __repr__(self) -> str:
        return f"Arms({self.arms!r})"


def plans_in(plan: Plan) -> tuple[Plan, ...]:
    """The plan of each arm. Any other plan is its own one arm."""
    return plan.plans if isinstance(plan, Arms) else (plan,)


def _column(name: str, values: list[Tree]) -> list[Tree]:
    """One covariate's value in each arm. Labels are given one list of names."""
    found = [as_covariate(name, value) for value in values]
    levels = [levels_in(x) for x in found]
    if any(
        x.shape != np.shape(y.changes)[:-1] + x.shape[-1:] or len(x.shape) != 1
        if isinstance(y, Steps)
        else x.shape
        for x, y in zip(levels, found, strict=True)
    ):
        raise ValueError(f"covariate {name} must be one number, label or Steps in each arm")
    if not any(isinstance(x, Labels) for x in levels):
        return [float(x) if isinstance(x, np.ndarray) else x for x in found]
    if not all(isinstance(x, Labels) for x in levels):
        raise ValueError(f"covariate {name} must be a number in every arm, or a label in every arm")
    names = tuple(dict.fromkeys(label for x in levels for label in x.names))
    coded = [Labels(np.array([names.index(k) for k in x.names])[x.codes], names) for x in levels]
    return [
        replaced(y, levels=x) if isinstance(y, Steps) else x
        for x, y in zip(coded, found, strict=True)
    ]


def stacked(settings: Iterable[Setting]) -> Setting:
    """The arms' covariates with a leading axis of arms. A constant beside steps becomes steps."""
    settings, columns = list(settings), {}
    for name in settings[0]:
        values = [jax.tree.map(jnp.asarray, setting[name]) for setting in settings]
        if most := max(x.levels.shape[-1] if isinstance(x, Steps) else 0 for x in values):
            values = [Steps.of(x, most) for x in values]
        columns[name] = _whole(jax.tree.map(lambda *x: jnp.stack(x), *values))
    return columns


def _whole(column: Tree) -> Tree:
    """Codes as integers again, since a plan's leaves are traced as floats."""
    if isinstance(column, Steps):
        return replaced(column, levels=_whole(column.levels))
    return (
        jax.tree.map(lambda x: x.astype(jnp.int32), column)
        if isinstance(column, Labels)
        else column
    )
