"""Failures yet to be seen, under a posterior or under one lifetime taken as true.

Each kind is a progressive test of units that have all reached one age. On the cumulative hazard its
waits do not depend on the parameters, so they are tabulated once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit

from jaxcens.core.checks import is_traced, whole_number
from jaxcens.core.compiling import eagerly_unless_traced, jit
from jaxcens.core.reporting.wording import counted
from jaxcens.core.types import Numbers, Scalar
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.requirements import require_no_cutoffs
from jaxcens.exact.chain import FailureChain, checked_and_padded, solve_chain
from jaxcens.exact.events import ChainEvent
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.logspace import epsilon, safe_log
from jaxcens.numerics.search.roots import find_root
from jaxcens.plans.kinds.progressive import Complete, Progressive

_NODES, _STEPS = 1025, 4096


class FutureFailures(NamedTuple):
    """Units that start from an age, and the scheme that they are run under."""

    age: Scalar
    scheme: Progressive
    label: str
    note: str | None = None  # which units are taken as running

    @classmethod
    def of(
        cls, data: LifeTest, removals: Numbers | None, withdrawn: float | None, future: int | None
    ) -> "FutureFailures":
        """From the arguments of ``prediction_interval``."""
        if future is not None and withdrawn is not None:
            raise ValueError("give withdrawn or future, not both")
        if future is not None:
            age, label, units = data.axis.origin, "a future sample", whole_number("future", future)
        else:
            require_no_cutoffs(data, "prediction_interval, for the units of a test,")
            times, removed = np.asarray(data.times), np.asarray(data.removed)
            age = float(data.duration if withdrawn is None else withdrawn)
            label = "next failures" if withdrawn is None else f"the units withdrawn at {age:g}"
            units = int(removed[np.isclose(times, age, 10 * epsilon(), 0)].sum())
        if not units and withdrawn is None:
            raise ValueError("data show no unit still running: enter them as withdrawn at the end")
        if not units:
            known = ", ".join(f"{t:.12g}" for t in np.unique(times[removed > 0])[:8]) or "none"
            raise ValueError(f"withdrawn must be a time at which units were withdrawn: {known}")
        scheme = Complete(units) if removals is None else Progressive(removals)
        if scheme.n > units:
            raise ValueError(f"removals need {scheme.n} units, but only {units} are still running")
        if future is not None or withdrawn is not None:
            return cls(age, scheme, label)
        running = counted(units, "unit")
        note = f"Taken as running: {running}, withdrawn at the latest time, {age:g}."
        if earlier := int(removed.sum()) - units:
            note += f" Left out: {counted(earlier, 'unit')}, withdrawn before then."
        return cls(age, scheme, label, note)


def unit_waits(scheme: Progressive, chances: Array) -> Array:
    """Quantiles of the rise in the true cumulative hazard, with a column for each failure."""
    return _waits(solve_chain(*checked_and_padded(Exponential(1.0), scheme)), chances, scheme.m)


@jit(static="m")
def _waits(chain: FailureChain, chances: Array, m: int) -> Array:
    def quantiles(i: Array) -> Array:
        past = jnp.arange(chain.ended.shape[1])[None] > i
        return ChainEvent(chain.timeline, *chain.event(past)).ppf(chances)

    return lax.map(quantiles, jnp.arange(m)).T


@functools.lru_cache(8)
def _table(scheme: Progressive, precision: float) -> tuple[Array, Array]:
    """Logits of chances, and the logs of the waits at them."""
    with eagerly_unless_traced(scheme):
        logits = jnp.linspace(-1, 1, _NODES) * -0.45 * np.log(precision)
        return logits, jnp.log(unit_waits(scheme, jax.nn.sigmoid(logits)))


def predictive_quantiles(
    lives: Lifetime, weights: Array, to_come: FutureFailures, chances: Array
) -> Array:
    """Quantiles of each failure's time, under a weighted mixture of a batch of lifetimes."""
    tabulate = _table.__wrapped__ if is_traced(to_come.scheme) else _table
    return _solved(lives, weights, to_come.age, *tabulate(to_come.scheme, epsilon()), chances)


@jit(effort="run_fast")
def _solved(
    lives: Lifetime, weights: Array, age: Scalar, logits: Array, table: Array, chances: Array
) -> Array:
    def cumhazes(t: Array) -> Array:
        return jax.vmap(lambda life: life.cumulative_hazard(t))(lives)

    used, likeliest = cumhazes(jnp.asarray(age)), jnp.argmax(weights)
    central = jax.tree.map(lambda x: x[likeliest], lives)

    axis = Law(central).axis

    def time_at(x: Array) -> Array:
        """The search is over the log of the wait, or on the whole line over the time."""
        return jnp.maximum(x, age) if axis.is_signed else age + jnp.exp(x)

    def one(waits: Array, p: Array) -> Array:
        # The same table at even steps, which is read without a search.
        even = jnp.interp(jnp.linspace(waits[0], waits[-1], _STEPS + 1), waits, logits)

        def chance(x: Array) -> Array:
            gone = safe_log(cumhazes(time_at(x)) - used).clip(waits[0], waits[-1])
            place = jnp.nan_to_num(_STEPS * (gone - waits[0]) / (waits[-1] - waits[0]))
            i = place.astype(jnp.int32).clip(max=_STEPS - 1)
            return weights @ jax.nn.sigmoid(even[i] + (place - i) * (even[i + 1] - even[i]))

        wait = jnp.exp(jnp.interp(logit(p), logits, waits))
        start = Law(central).time(used[likeliest] + wait)
        start = jnp.nan_to_num(
            start if axis.is_signed else jnp.log(start - age), posinf=0, neginf=0
        )
        x = find_root(lambda x: logit(chance(x)) - logit(p), start)
        is_found = abs(logit(chance(x)) - logit(p)) < 1e-3
        never = Law(central).has_cure_fraction & (chance(jnp.asarray(jnp.inf)) < p)
        return jnp.where(is_found, time_at(x), jnp.where(never, jnp.inf, jnp.nan))

    return lax.map(lambda waits: lax.map(lambda p: one(waits, p), chances), table.T).T
