"""Many runs of one plan, and the tests as a statistic sees them."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_array, as_floats, as_key
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.loops import map_blocks, varying_alike
from jaxcens.core.pytree import Pytree, replaced, unchecked
from jaxcens.core.types import AnyArray, Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.preparing import in_order
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.inverse_table import table_pays
from jaxcens.models.builders.survivors import survivors
from jaxcens.plans.base import Plan, check_plan
from jaxcens.plans.padding import PaddedPlan, for_sampling
from jaxcens.plans.sampler import simulate
from jaxcens.plans.streams import can_batch, check_replications, keys_for, side_key
from jaxcens.simulated.statistics import Statistic

_GOLDEN = np.uint32(2654435769)  # the golden ratio's share of 2 ** 32
_CALLS: ContextVar[list[bool] | None] = ContextVar("calls", default=None)


@contextlib.contextmanager
def noting_simulation() -> Iterator[list[bool]]:
    """Gives a list that is empty unless a simulation is set up within the block."""
    token = _CALLS.set(calls := list[bool]())
    try:
        yield calls
    finally:
        _CALLS.reset(token)


class Simulation(Pytree):
    """A statistic, and the tests that it is to be averaged over.

    With ``shares``, ``life`` is a batch, and the tests are spread evenly over its members in those
    shares. With a ``past``, each test is the rest of that one, which has run up to ``now``.
    """

    key: Array
    life: Lifetime
    padded: PaddedPlan
    statistic: Statistic
    replications: AnyArray
    shares: AnyArray | None = None
    past: LifeTest | None = None  # without the units that run on
    now: Array | None = None
    omits_nan: bool = static(default=False)
    is_long: bool = static(default=False)  # whether a table of quantiles would pay

    @classmethod
    def of(
        cls,
        key: Array,
        life: Lifetime,
        plan: Plan,
        replications: int,
        pads: bool = False,
        **more: Tree,
    ) -> Self:
        """With no statistic yet. If it ``pads``, one program serves many sizes of plan."""
        check_plan(plan)
        check_replications(replications)
        if (calls := _CALLS.get()) is not None:
            calls.append(True)
        key = as_key(key)
        padded = for_sampling(plan, key) if pads else PaddedPlan.of(plan)
        is_long = table_pays(replications * padded.rows)
        count = as_array(replications, np.int32)
        return cls(key, as_floats(life), padded, Statistic(), count, is_long=is_long, **more)

    @property
    def example(self) -> LifeTest:
        """Zeros in the form of a test as the statistic sees it."""
        shapes = jax.eval_shape(_first_test, replaced(self, statistic=Statistic()))
        return varying_alike(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes), self)

    def life_of(self, index: Array) -> Lifetime:
        """The lifetime of one replication."""
        if self.shares is None:
            return self.life
        start = jax.random.bits(side_key(self.key, 1), (), "uint32")
        place = start + index.astype(jnp.uint32) * _GOLDEN
        member = jnp.searchsorted(jnp.cumsum(self.shares)[:-1], place.astype(float) / 2.0**32)
        return jax.tree.map(lambda x: x[member], self.life)

    def running(self, life: Lifetime) -> Lifetime:
        """The lifetime of the units that the plan runs."""
        return life if self.now is None else survivors(life, self.now)

    def tests(self, indices: Array) -> LifeTest:
        """Some replications, as ``simulate`` gives them. Each has the key that a study gives it."""

        def one(item: tuple[Array, Array]) -> LifeTest:
            return simulate(item[0], self.running(self.life_of(item[1])), self.padded)

        items = keys_for(self.key, indices), indices
        return map_blocks(one, items, len(indices) if can_batch(self.key) else 1)

    def shown(self, data: LifeTest) -> LifeTest:
        """A test from ``simulate`` as ``sample`` would give it, after the rows of any past."""
        if not self.padded.plan.has_one_population:
            return in_order(data)
        if self.past is None or self.now is None:
            return data
        parts = [self.past, data]
        if data.since is not None:
            parts[1] = replaced(data, since=jnp.where(data.since > self.now, data.since, self.now))
        if any(x.since is not None for x in parts):
            parts = [replaced(x, since=x.times) if x.since is None else x for x in parts]
        columns = ("times", "removed", "failed", "since", "cause", "signed")
        plain = (unchecked(LifeTest, **{k: getattr(x, k) for k in columns}) for x in parts)
        return jax.tree.map(lambda a, b: jnp.concatenate([a.astype(b.dtype), b]), *plain)

    def value(self, index: Array, data: LifeTest, found: Tree) -> Array:
        """The statistic of a test from ``simulate``. An invalid lifetime or plan gives NaN."""
        value = self.statistic(self.shown(data), self.life_of(index), found)
        return jnp.where(jnp.isnan(data.times).any(), jnp.nan, value)


@jit
def _first_test(simulation: Simulation) -> LifeTest:
    life = simulation.running(simulation.life_of(jnp.int32(0)))
    return simulation.shown(simulate(simulation.key, life, simulation.padded))
