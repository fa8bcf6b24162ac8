"""What is asked of a posterior, and the expectations that the answer is made from."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.losses import AnyLoss, Loss, Moments, OwnLoss, loss_for
from jaxcens.core.backend import fusion_barrier
from jaxcens.core.checks import as_array, has_nan
from jaxcens.core.pytree import Pytree
from jaxcens.fitting.scales import STABLE_SCALES, Scale
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.numerics.elementary import log
from jaxcens.numerics.logspace import log1mexp_exp, log_largest

_LOGS = {"sf": lambda y: -jnp.exp(y), "cdf": log1mexp_exp, "hazard": lambda y: y}


class Readings(NamedTuple):
    """Quantities, the logs of their sizes, and their values on scales that are unbounded.

    There, one that has rounded to an end of its range is put just past the reach of floats.
    """

    values: Array
    logs: Array
    linked: Array


class Answer(NamedTuple):
    """The figures of a ``Question``, with its quantities on the last axis.

    One that is in doubt is NaN, and one that is known to diverge is inf.
    """

    estimates: Array  # for each loss
    risks: Array
    quantiles: Array  # for each chance
    shortest: Array  # the lower and the upper end, or no rows
    error: Array  # relative, of the mass and of the expectations; inf if the mass was not caught


class Question(Pytree):
    """Figures to find for each of some quantities.

    They are the ``estimates`` and the ``risks`` under some losses, the quantiles at some
    ``chances``, and the shortest interval at a ``level``. The last two, and a user's own loss, need
    each quantity's ``scale``.
    """

    of: tuple[Quantity, ...]
    estimates: tuple[AnyLoss, ...] = ()
    risks: tuple[AnyLoss, ...] = ()
    chances: Array | None = None
    level: Array | None = None
    scale: Array | None = None

    @property
    def losses(self) -> tuple[AnyLoss, ...]:
        """Those of the estimates, then those of the risks."""
        return *self.estimates, *self.risks

    @property
    def own_losses(self) -> dict[int, OwnLoss]:
        """The losses that a user wrote, by their places."""
        return {i: x for i, x in enumerate(self.losses) if isinstance(x, OwnLoss)}

    @property
    def is_plain(self) -> bool:
        """Whether it is of parameters under named losses, which is what a closed form can give."""
        return not (self.own_losses or any(x.function for x in self.of))

    @property
    def is_usual(self) -> bool:
        """Whether it asks only for a parameter's mean or the ends of an interval."""
        is_mean = all(x.kind == "squared" and x.weight is None for x in self.estimates)
        is_pair = self.chances is None or len(self.chances) == 2
        return self.is_plain and is_mean and is_pair and not self.risks

    def widened(self) -> "Question":
        """A usual question, with a mean and 95% intervals wherever it asks for none."""
        chances = as_array([0.025, 0.975]) if self.chances is None else self.chances
        level = as_array(0.95) if self.level is None else self.level
        return Question(self.of, (loss_for("squared"),), (), chances, level, self.scale)

    def is_lost_in(self, answer: Answer) -> bool:
        """Whether an answer that is not traced has NaN for a figure that was asked."""
        asked = self.estimates, self.risks, self.chances is not None, self.level is not None
        return any(x and has_nan(figure) for x, figure in zip(asked, answer, strict=False))

    @property
    def needs_distributions(self) -> bool:
        """Whether expectations are not enough."""
        return self.chances is not None or self.level is not None or bool(self.own_losses)

    @property
    def averaged(self) -> list[str | int]:
        """What is to be averaged: moments by name, and a loss's own function by its place."""
        needs = (
            x.needs(i >= len(self.estimates)) if isinstance(x, Loss) else ["expected"]
            for i, x in enumerate(self.losses)
        )
        names = (i if x == "expected" else x for i, own in enumerate(needs) for x in own)
        return list(dict.fromkeys(names))

    def evaluate(self, life: Lifetime) -> list[Array]:
        """Each quantity of one lifetime; or its log H or log hazard, which hold further out."""
        return fusion_barrier([(x.stable or x)(life) for x in self.of])

    def read(self, evaluated: list[Array]) -> Readings:
        """From what ``evaluate`` gave, for one lifetime or for a row of them."""
        raw = fusion_barrier(jnp.array(evaluated, float))
        column = -1, *[1] * (raw.ndim - 1)
        methods = np.array([str(x.method) for x in self.of]).reshape(column)
        is_plain, logs = methods == "None", fusion_barrier(log(abs(raw)))
        for method in sorted(set(methods.ravel()) - {"None"}):
            logs = jnp.where(methods == method, _LOGS[method](raw), logs)
        values = raw if is_plain.all() else jnp.where(is_plain, raw, jnp.exp(logs))
        if not self.needs_distributions:
            return fusion_barrier(Readings(values, logs, raw[:0]))
        scale = self.scales.reshape(column)
        odds = logs - log(1 - jnp.where(scale == Scale.LOGIT, values, 0))
        linked = jnp.where(scale == Scale.IDENTITY, raw, jnp.where(raw < 0, jnp.nan, odds))
        linked = jnp.where(is_plain, linked, np.where(methods == "sf", -1, 1) * raw)
        far = jnp.where(scale == Scale.IDENTITY, jnp.inf, 1.1 * log_largest())
        return fusion_barrier(Readings(values, logs, linked.clip(-far, far)))

    @property
    def scales(self) -> Array:
        """The scales of the ``linked`` readings, where a reliability's is that of log H."""
        stable = np.array([STABLE_SCALES.get(str(x.method), -1) for x in self.of], np.int32)
        return jnp.where(stable < 0, cast(Array, self.scale), stable)

    def integrands(self, at: Readings, center: Array) -> tuple[Array, Array]:
        """The signs and the log sizes of all that is ``averaged``, quantity by quantity.

        Variances are taken about a ``center``, which keeps their digits.
        """

        def signed(x: Array) -> tuple[Array, Array]:
            return jnp.where(x < 0, -1.0, 1.0), fusion_barrier(log(abs(x)))

        def one(name: str | int) -> tuple[Array, Array]:
            if name == "mean":
                return signed(at.values)[0], at.logs
            if name == "variance":
                return jnp.ones_like(at.logs), 2 * signed(at.values - center)[1]
            if name == "mean_log":
                return signed(jnp.where(at.values < 0, jnp.nan, at.logs))
            loss = self.losses[int(name)]
            if isinstance(loss, OwnLoss):  # its mean shows whether any risk exists
                return signed(loss(center, at.values))
            return jnp.ones_like(at.logs), jnp.asarray(loss.exponent(at.values, at.logs))

        parts = [(at.logs[:0], at.logs[:0]), *map(one, self.averaged)]
        signs, logs = (jnp.concatenate(x) for x in zip(*parts, strict=True))
        return fusion_barrier((signs, logs))

    def moments(self, signs: Array, logs: Array, center: Array) -> list[Moments]:
        """For each loss, what it needs, from the expectations of the ``integrands``."""
        shape = -1, len(self.of)
        log_means = dict(zip(self.averaged, logs.reshape(shape), strict=True))
        means = dict(zip(self.averaged, (signs * jnp.exp(logs)).reshape(shape), strict=True))
        unknown = jnp.full(len(self.of), jnp.nan)
        mean, square, mean_log = (means.get(x, unknown) for x in Moments._fields[:3])
        variance = jnp.where(square == jnp.inf, square, square - (mean - center) ** 2)
        variance = jnp.where(variance >= 0, variance, jnp.nan)
        return [
            Moments(mean, variance, mean_log, log_means.get(i, unknown))
            for i in range(len(self.losses))
        ]

    def decisions(self, moments: list[Moments], own: Array | None = None) -> tuple[Array, Array]:
        """The estimates and the risks. ``own`` has both for each of the ``own_losses``."""

        def one(i: int, loss: AnyLoss) -> Array:
            is_risk = i >= len(self.estimates)
            if isinstance(loss, Loss):
                return loss.risk(moments[i]) if is_risk else loss.estimate(moments[i])
            assert own is not None
            expected, found = moments[i].expected, own[list(self.own_losses).index(i), int(is_risk)]
            return jnp.where(expected < jnp.inf, found, expected)

        figures = jnp.array([one(*x) for x in enumerate(self.losses)]).reshape(-1, len(self.of))
        return figures[: len(self.estimates)], figures[len(self.estimates) :]
