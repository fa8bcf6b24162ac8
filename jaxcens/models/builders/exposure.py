"""The lifetime under covariates that change during a test, by cumulative exposure.

Reference: Nelson (1980), IEEE Transactions on Reliability 29, 103-108.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.fields import LINEAR, UNIT
from jaxcens.core.pytree import ranges_of, unchecked
from jaxcens.data.covariates import Covariates, paths_in
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.integrals import broadcast_over_parameters
from jaxcens.lifetimes.law import Law
from jaxcens.models.builders.ramped import under_ramps
from jaxcens.models.builders.stepped import Stepped
from jaxcens.models.builders.switched import switched
from jaxcens.models.built import at_covariates, family_of
from jaxcens.models.levels import as_covariate
from jaxcens.models.recipe import Recipe
from jaxcens.numerics.logspace import epsilon


def _log_factor(first: Lifetime, other: Lifetime) -> Array:
    """How much faster the other ages, or NaN if it differs in more than its scale."""

    def one(first: Lifetime, other: Lifetime) -> Array:
        log_cumhazes = Law(first).reachable(0.0) + jnp.array([0.0, -2.0, 1.0])
        gaps = Law(first).log_time(log_cumhazes) - Law(other).log_time(log_cumhazes)
        return jnp.where(abs(gaps - gaps[0]).max() < epsilon() ** 0.4, gaps[0], jnp.nan)

    return broadcast_over_parameters(one, first, other)


_compiled_factor = jit(_log_factor)


@functools.cache
def _change_only_scale(recipe: Recipe, names: tuple[str, ...]) -> bool:
    """Try the covariates on a member of the family whose parameters have nothing in common."""
    family, examples = family_of(recipe), recipe.examples()
    scales = {id(LINEAR): 0.01, id(UNIT): 0.3}
    values = {
        name: scales.get(id(allowed), 1.0) * (1 - 0.5 / (i + 1.3))
        for i, (name, allowed) in enumerate(ranges_of(family).items())
    }
    life, first = unchecked(family, **values), {name: x[0] for name, x in examples.items()}

    def at(covariates: Mapping[str, object]) -> Lifetime:
        return as_floats(
            at_covariates(life, {k: as_covariate(k, x) for k, x in covariates.items()})
        )

    with jax.core.eval_context():
        for name, value in ((k, x) for k in names for x in examples[k][1:]):
            a, b = at(first), at(first | {name: value})
            is_known = np.isfinite(jax.tree.leaves((a, b))).all()
            if type(a) is not type(b) or (is_known and np.isnan(_compiled_factor(a, b))):
                return False
    return True


def under_paths(
    recipe: Recipe,
    life: Lifetime,
    own: Sequence[str],
    covariates: Covariates,
    at: Callable[[Covariates], Lifetime],
) -> Lifetime:
    """``at(covariates)``, by cumulative exposure if any of the recipe's ``own`` changes."""
    moving = {name: x for name, x in paths_in(covariates).items() if name in recipe.covariates}
    if moving.keys().isdisjoint(own):
        return at(covariates)
    if recipe.axis.is_signed:
        raise ValueError(
            f"exposure to a changing stress builds up from time 0, so it needs a family of "
            f"positive times, and {recipe.title} is on the whole line"
        )
    is_scale = _change_only_scale(recipe, tuple(moving))
    if ramps := [name for name, path in moving.items() if not path.is_stepwise]:
        if len(ramps) < len(moving):
            raise ValueError("a unit cannot be under both a Ramp and Steps: use Steps for both")
        if not is_scale:
            raise ValueError(
                f"a Ramp may change only the time scale, but in {recipe.title} it changes more "
                "than that: use Steps, as many as it takes"
            )
        return under_ramps(life, {k: x for k, x in covariates.items() if k in recipe.covariates})
    changes = jnp.concatenate([x.change_times() for x in moving.values()])
    changes = jnp.sort(changes) if len(moving) > 1 else changes

    def step(i: int) -> Lifetime:
        is_alone = len(moving) == 1 or i == 0
        places = {
            k: i if is_alone else jnp.sum(x.change_times() <= changes[i - 1])
            for k, x in moving.items()
        }
        return at({**covariates, **{name: moving[name].level(k) for name, k in places.items()}})

    first = step(0)
    if not len(changes):
        return first
    if not is_scale:
        return switched([first, *map(step, range(1, len(changes) + 1))], changes)
    values = first.params
    for i in range(1, len(changes) + 1):
        values[f"change_{i}"] = changes[i - 1]
        values[f"factor_{i}"] = jnp.exp(_compiled_factor(first, step(i)))
    return unchecked(family_of(Stepped((type(first),), len(changes))), **values)
