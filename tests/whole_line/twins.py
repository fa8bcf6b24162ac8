"""Families on the whole line, each with the positive family whose log times it describes."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxcens as jc

NORMAL, LOGNORMAL = jc.Normal(0.4, 0.8), jc.LogNormal(0.4, 0.8)
SCHEME = jc.Progressive([2, 0, 1, 0, 0, 3, 0, 0, 1, 4])


class Gumbel(jc.Lifetime):
    """The largest extreme value, as a user would write it."""

    mode: float = jc.real()
    width: float = jc.positive()

    support = (-math.inf, math.inf)

    def logcdf(self, t):
        return -jnp.exp((self.mode - t) / self.width)


def logged(data, shift=0.0, unit=1.0):
    """A test with shift + unit * log(t) for each time t."""
    with np.errstate(divide="ignore"):
        columns = {name: getattr(data, name) for name in ("times", "since", "entry", "cutoff")}
        moved = {k: shift + unit * np.log(x) for k, x in columns.items() if x is not None}
    rest = {name: getattr(data, name) for name in ("removed", "failed", "cause", "covariates")}
    return jc.LifeTest(**moved, **rest, signed=True)


def flat(tree):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])
