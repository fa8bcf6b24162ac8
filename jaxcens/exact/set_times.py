"""A plan with withdrawals at set times, as a Markov chain on the number of units still on test."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.loops import scan
from jaxcens.core.pytree import Pytree, values_of, with_values
from jaxcens.core.types import Tree
from jaxcens.exact.segment import binomial_chances
from jaxcens.exact.timeline import Timeline
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.columns import causes_of
from jaxcens.models.incidence import shares_within
from jaxcens.numerics.quadrature import FOREVER
from jaxcens.numerics.special import log_factorial
from jaxcens.plans.kinds.timed import Timed, withdrawn_at
from jaxcens.plans.padding import PaddedPlan


def _log_choices(most: int) -> tuple[Array, Array, Array]:
    """Counts u down the rows and v along them, and the log of the ways to choose v of u."""
    counts = jnp.arange(most + 1)
    logs, u = jnp.asarray(log_factorial(np.arange(most + 1)), float), counts[:, None]
    ways = logs[u] - logs[counts] - logs[(u - counts).clip(0)]
    return u, counts, jnp.where(u >= counts, ways, -jnp.inf)


def _thinning(most: int, length: Array) -> Array:
    """[u, v]: the chance that v of u units survive a rise of ``length`` in H."""
    u, v, log_ways = _log_choices(most)
    return binomial_chances(log_ways, (u - v).clip(0), v, length)


def _as_rise(chance: Array) -> Array:
    """The rise in H that takes each unit with this chance."""
    return jnp.where(chance < 1, -jnp.log1p(-jnp.where(chance < 1, chance, 0)), FOREVER)


class SetTimeChain(Pytree):
    """A solved test, with the members of a ``Chain``. Axes: k stages, u units on test.

    Stage k ends at the plan's time k, and one more runs on from the last with no units.
    """

    timeline: Timeline
    n: Array
    starting: Array  # [k, u] the chances as a stage starts
    arriving: Array  # [k, u] and as it ends, before the withdrawal
    staying: Array  # [k, u] the units that the withdrawal leaves
    chances: Array | None  # [k] for each of those, the chance that it leaves at random
    is_inspected: bool = static()

    @staticmethod
    @jit
    def of(life: Lifetime, padded: PaddedPlan) -> "SetTimeChain":
        plan: Timed = padded.plan  # type: ignore[assignment]
        timeline = Timeline.of(life, jnp.append(0, plan.times), padded.size, padded.masked)
        units, stages = jnp.arange(plan.m + 1), jnp.arange(len(plan.times) + 1)
        leaving = jax.vmap(jax.vmap(withdrawn_at, (None, None, 0)), (None, 0, None))
        staying = units - leaving(plan, stages.clip(max=stages[-2]), units)
        chances = jax.tree.map(lambda p: jnp.append(p, 0), plan.leaving_chances())

        @jax.checkpoint
        def stage(starting: Array, part: tuple[Tree, ...]) -> tuple[Array, tuple[Array, Array]]:
            arriving = starting @ _thinning(plan.m, part[0])
            left = jnp.zeros_like(starting).at[part[1]].add(arriving)
            left = left if chances is None else left @ _thinning(plan.m, _as_rise(part[2]))
            return left, (starting, arriving)

        certain = jnp.where(~jnp.isnan(timeline.lengths[0]) & padded.is_valid, 1.0, jnp.nan)
        first = (units == padded.n) * certain
        starting, arriving = scan(stage, first, (timeline.lengths, staying, chances))[1]
        return SetTimeChain(
            timeline, padded.n, starting, arriving, staying, chances, plan.is_inspected
        )

    @property
    def _units(self) -> Array:
        return jnp.arange(self.starting.shape[1])

    @property
    @jit
    def seen(self) -> Array:
        """[k, 0]: the units expected on test, each a first ordinary order statistic of its own."""
        return (self.starting @ self._units)[:, None]

    @property
    @jit
    def exits(self) -> tuple[Array, Array]:
        """The units expected to leave at failures, and as each stage starts."""
        kept = self.staying if self.chances is None else self.staying * (1 - self.chances[:, None])
        gone = jnp.sum(self.arriving * (self._units - kept), 1)
        if self.is_inspected:
            gone -= self.seen[:, 0] * jnp.expm1(-self.timeline.lengths)
        return self.seen * (not self.is_inspected), jnp.append(0, gone[:-1])

    @property
    @jit
    def ending(self) -> tuple[Array, Array]:
        """The chances that the test ends at an ordinary failure, and as each stage starts."""
        running, most = self.starting[:, 1:], len(self._units) - 1
        none_left = self.staying == 0
        if self.chances is not None:
            none_left = binomial_chances(0, self.staying, 0, _as_rise(self.chances)[:, None])
        emptied = jnp.sum((none_left * self.arriving)[:, 1:], 1)
        if self.is_inspected:
            all_failed = jax.vmap(lambda x: binomial_chances(0, self._units[1:], 0, x))
            emptied += jnp.sum(running * all_failed(self.timeline.lengths), 1)
            return 0 * self.seen, jnp.append(0, emptied[:-1])
        # The last of u units among the ordinary ones is failure j in C(j, u - 1) ways.
        log_ways = _log_choices(most)[2]
        last = jnp.exp(log_ways[:-1, :-1] - log_ways[-1, 1:])
        return running @ last.T, jnp.append(0, emptied[:-1])

    @jit(static="free")
    def information(self, free: tuple[str, ...]) -> Array:
        """An inspection sees only whether each unit has failed, as one Bernoulli trial."""
        timeline = self.timeline
        if not self.is_inspected:
            return timeline.information(self.seen, free)

        def lengths(values: Array) -> Array:
            return Timeline.of(with_values(timeline.life, free, values), timeline.starts).lengths

        slopes = jax.jacfwd(lengths)(values_of(timeline.life, free))
        length = jnp.where(timeline.lengths == 0, 1, timeline.lengths)
        odds = jnp.where(timeline.lengths == 0, 0, jnp.exp(-length) / -jnp.expm1(-length))
        counted = (slopes.T * odds * self.seen[:, 0]) @ slopes
        return counted + self._from_causes(free) if causes_of(type(timeline.life)) else counted

    def _from_causes(self, free: tuple[str, ...]) -> Array:
        """What the causes add: the failures of each stage are one multinomial sample."""
        timeline = self.timeline

        def shares(values: Array) -> tuple[Array, Array]:
            return (self._log_shares(with_values(timeline.life, free, values)),) * 2

        values = values_of(timeline.life, free)
        slopes, logs = jax.jacfwd(shares, has_aux=True)(values)
        failures = jnp.exp(logs) * (self.seen[:, 0] * -jnp.expm1(-timeline.lengths))[:-1]
        slopes = jnp.where(failures[..., None] > 0, slopes, 0)
        return timeline.known * jnp.einsum("ck,cka,ckb->ab", failures, slopes, slopes)

    def _log_shares(self, life: Lifetime) -> Array:
        """[cause, k]: the log of each cause's share of the failures in a stage."""
        cumhazes = Timeline.of(life, self.timeline.starts).cumhazes
        each = jax.vmap(lambda a, b: shares_within(life, a, b))(cumhazes[:-1], cumhazes[1:])
        return jnp.stack(list(each.values()))

    def expected_log_likelihood(self, other: Lifetime) -> Array:
        """The mean log-likelihood of another lifetime, in tests of this one."""
        timeline = self.timeline
        if not self.is_inspected:
            return timeline.expected_log_likelihood(self.seen, other)
        true, rises = timeline.lengths[:-1], Timeline.of(other, timeline.starts).lengths[:-1]
        if_failed = jnp.log(-jnp.expm1(-jnp.where(true > 0, rises, 1)))
        if causes_of(type(other)):
            if_failed += timeline.known * jnp.sum(
                jnp.exp(self._log_shares(timeline.life)) * self._log_shares(other), 0
            )
        return self.seen[:-1, 0] @ (-jnp.expm1(-true) * if_failed - jnp.exp(-true) * rises)

    def counts_by(self, time: Array) -> Array:
        """The chances of 0, 1, ... failures seen by a time, from those of [withdrawn, on test]."""
        (now, elapsed), units = self.timeline.locate(time), self._units
        stages = jnp.arange(len(self.staying))
        partial = jnp.where(stages == now, elapsed * (not self.is_inspected), 0)
        lengths = jnp.where(stages < now, self.timeline.lengths, partial)
        if self.chances is not None:  # the units are independent, so the count is binomial
            rise = _as_rise(self.seen[:, 0] @ -jnp.expm1(-lengths) / self.n)
            log_ways = _log_choices(len(units) - 1)[2][self.n]
            return binomial_chances(log_ways, units, (self.n - units).clip(0), rise)

        def stage(joint: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
            joint = joint @ _thinning(len(units) - 1, part[0])
            places = units[:, None] + units - part[1], part[1]
            return jnp.zeros_like(joint).at[places].add(joint, mode="drop"), None

        staying = jnp.where((stages < now)[:, None], self.staying, units)
        joint = scan(stage, jnp.outer(units == 0, self.starting[0]), (lengths, staying))[0]
        failures = (self.n - units[:, None] - units).clip(0)
        return jnp.zeros_like(joint[0]).at[failures].add(joint)
