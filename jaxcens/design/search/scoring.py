"""A design problem over the fixed schemes of one size, in the form that searches evaluate."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree, unchecked
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import AnyArray
from jaxcens.design.criteria.base import Criterion
from jaxcens.design.problem import CriterionFunction, DesignProblem, excess_of, traced_objective
from jaxcens.exact.removal_tables import MOST_UNITS
from jaxcens.exact.weights import MOST_CELLS, units_on_test, weighted_sums
from jaxcens.plans.kinds.progressive import Progressive, TypeII

_BATCH = 128


@jit(static="units")
def _terms(criteria: list[Criterion], last: AnyArray, units: int) -> list[Array]:
    return [criterion.scheme_terms(units, jnp.asarray(last)) for criterion in criteria]


@dataclasses.dataclass(frozen=True)
class _HostFunction:
    """A function that compiled code never sees, and so can share with any other."""

    call: CriterionFunction = dataclasses.field(compare=False)


class SchemeScorer(Pytree):
    """Scores fixed schemes. ``criteria`` has the caps' measures, then any built-in objective.

    A user's objective is a traced ``function``, or runs ``on_host``. The tables may be larger than
    n and m. The extra units were never on test and the extra failures are never seen, so one
    compiled program can serve many sizes.
    """

    criteria: tuple[Criterion, ...]
    terms: Array
    limits: Array
    n: int  # these two are traced inside compiled code
    m: int
    edges: tuple[int, ...] = static()
    function: TracedFunction | None
    on_host: _HostFunction | None = static()

    @classmethod
    def of(
        cls, goal: DesignProblem, n: int, m: int, last: np.ndarray | None = None
    ) -> "SchemeScorer":
        """``last`` marks the stages that are given the terms of a last failure."""
        last = np.arange(m) == m - 1 if last is None else last
        criteria = [measure for measure, _ in goal.caps.values()]
        function, on_host = None, None
        if isinstance(goal.objective, Criterion):
            criteria.append(goal.objective)
        else:
            try:
                function = traced_objective(goal.objective, Progressive(TypeII(n, m).removals))
            except Exception:  # plain Python raises all kinds on tracers; a real fault recurs
                on_host = _HostFunction(goal.objective)
        criteria = as_floats(criteria)
        sizes = [x.shape[-1] for x in jax.eval_shape(lambda x: _terms(x, last, n), criteria)]
        if n > MOST_UNITS or n * m * sum(sizes) > MOST_CELLS:
            raise ValueError(
                f"n = {n} and m = {m} are too large to design for: the limits are n <= "
                f"{MOST_UNITS:,} and tables of {MOST_CELLS:,} entries"
            )
        terms = [jnp.zeros((m, n, 0)), *_terms(criteria, last, n)]
        edges = tuple(itertools.accumulate(sizes, initial=0))
        return cls(
            tuple(criteria), jnp.concatenate(terms, -1), goal.limits, n, m, edges, function, on_host
        )

    def judge(self, sums: Array, removals: AnyArray) -> tuple[Array, Array]:
        """Values and excesses over the caps, for sums and removals down the first axis.

        A function that runs on the host leaves 0 as its value, for ``on_the_host`` to fill in.
        """
        batch = removals.shape[1:]
        spans = zip(self.criteria, self.edges, self.edges[1:], strict=False)
        amounts = [criterion.from_sums(sums[a:b], self.n, self.m) for criterion, a, b in spans]
        if self.on_host:
            value = jnp.zeros(batch)
        elif self.function is None:
            value = amounts.pop()
        else:
            value = jax.vmap(self._call, 1)(removals.reshape(len(removals), -1)).reshape(batch)
        used = jnp.stack(amounts) if amounts else jnp.zeros((0, *batch))
        return jnp.where(jnp.isnan(value), jnp.inf, value), excess_of(used, self.limits)

    def _call(self, removals: AnyArray) -> Array:
        assert self.function is not None
        plan = unchecked(Progressive, n=self.terms.shape[1], m=len(removals), removals=removals)
        return self.function(plan)

    def on_the_host(self, schemes: AnyArray) -> np.ndarray:
        """The values of a function that cannot be traced, for schemes in rows."""
        assert self.on_host is not None
        values = np.array([self.on_host.call(Progressive(x)) for x in schemes], float).reshape(-1)
        return np.where(np.isnan(values), np.inf, values)

    @jit
    def evaluate(self, removals: AnyArray) -> tuple[Array, Array]:
        """``judge`` for schemes in columns. They may be fractional."""
        is_seen = jnp.arange(len(self.terms))[:, None] < self.m
        on_test = jnp.where(is_seen, units_on_test(removals, self.n), 0)
        return self.judge(weighted_sums(on_test, self.terms), removals)

    def score(self, schemes: AnyArray) -> tuple[np.ndarray, np.ndarray]:
        """Values and excesses for any number of whole schemes, in rows."""
        count, m = schemes.shape
        padded = np.pad(schemes, ((0, -count % _BATCH), (0, 0)), "edge").astype(float)
        padded = np.pad(padded, ((0, 0), (0, len(self.terms) - m)))
        parts = [self.evaluate(batch.T) for batch in np.split(padded, len(padded) // _BATCH)]
        values, excess = np.concatenate(jax.device_get(parts), axis=1)[:, :count]
        return self.on_the_host(schemes) if self.on_host else values, excess
