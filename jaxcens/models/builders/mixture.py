"""Mixtures of populations."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.fields import UNIT, Range
from jaxcens.core.types import Label, Scalar
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.builders.parts import Parts
from jaxcens.models.built import family_of
from jaxcens.models.incidence import cause_shares
from jaxcens.models.recipe import Family, Values
from jaxcens.numerics.logspace import (
    at_least,
    at_most,
    epsilon,
    log1mexp_exp,
    log_complement,
    log_largest,
    log_shares,
    log_sum,
    safe_log,
)


def mixture(
    parts: Mapping[Label, Family] | None = None,
    /,
    *,
    shared: str | Iterable[str] = (),
    **more: Family,
) -> Family:
    """Build a finite mixture: each unit is from one of several populations, but which is unknown.

    F = w_1 F_1 + w_2 F_2 + ... A fit tries 24 starts, and puts parts of one family in order of
    their medians.

    Args:
        parts: families by label, for labels that are not Python names.
        shared: the parameters that all the parts have in common.
        **more: families by the name of their part.

    Returns:
        A family whose parameters are named as in ``weak_rate``. Every part but the last has a share
        w, such as ``weak_share``, and the last has the rest.

    Raises:
        ValueError: if there is no part, or fewer than two have a shared parameter.

    Reference: McLachlan and Peel (2000), Finite Mixture Models.

    >>> import jaxcens as jc
    >>> Batch = mixture(weak=jc.Exponential, strong=jc.Exponential)
    >>> print(f"{Batch(weak_rate=1.0, strong_rate=0.1, weak_share=0.2).mean():.4f}")
    8.2000
    """
    return family_of(Mixture.of(parts, more, shared).require_same_causes())


class MixedPopulations(NamedTuple):
    """Populations at one time: the log of each one's share at time 0, and the log of its H."""

    log_weights: list[Array]
    log_cumhazes: list[Array]

    def _log_survivors(self) -> list[Array]:
        """For each population, the log of the chance that a unit is from it and still running."""
        cumhazes = (jnp.exp(at_most(y, 0.8 * log_largest())) for y in self.log_cumhazes)
        return [w - cumhaz for w, cumhaz in zip(self.log_weights, cumhazes, strict=True)]

    def survivors(self) -> tuple[Array, list[Array]]:
        """The log of the survival, and of each population's share of the survivors."""
        return log_shares(self._log_survivors())

    def likelihood_terms(self, log_hazards: Sequence[Array]) -> tuple[Array, Array]:
        """The logs of the density and the survival, given those of the populations' hazards."""
        running = self._log_survivors()
        return log_sum(_failing(running, log_hazards)), log_sum(running)

    def log_cumulative(self) -> Array:
        """The mixture's log H: from F while that is small and then from S, so nothing cancels."""
        pairs = list(zip(self.log_weights, self.log_cumhazes, strict=True))
        log_cdf = log_sum([w + log1mexp_exp(y) for w, y in pairs])
        early = log_complement(at_most(log_cdf, -0.5))
        late = jnp.log(at_least(-self.survivors()[0], 0.5))
        least = functools.reduce(
            jnp.minimum, (jnp.where(w > -jnp.inf, y, jnp.inf) for w, y in pairs)
        )
        return jnp.where(log_cdf < -0.7, early, jnp.where(least > 0.7 * log_largest(), least, late))

    def hazards(self, log_hazards: Sequence[Array]) -> list[Array]:
        """The log of each population's part of the hazard."""
        return _failing(self.survivors()[1], log_hazards)


def _failing(log_running: Sequence[Array], log_hazards: Sequence[Array]) -> list[Array]:
    """The log of each population's share times its hazard. One that has died out has none."""
    pairs = zip(log_running, log_hazards, strict=False)
    return [jnp.where(left > -np.exp(0.7 * log_largest()), left + h, -jnp.inf) for left, h in pairs]


@dataclasses.dataclass(frozen=True)
class Mixture(Parts):
    """The recipe of ``mixture``: F is the weighted sum of the parts' own."""

    builder, noun = "mixture", "part"

    @property
    def shares(self) -> tuple[str, ...]:
        return tuple(f"{self.prefix(label)}_share" for label in self.labels[:-1])

    def declared(self) -> list[tuple[str, Range]]:
        return super().declared() + [(name, UNIT) for name in self.shares]

    def weights(self, life: Lifetime) -> list[Scalar]:
        """Every part's share."""
        shares = [getattr(life, name) for name in self.shares]
        rest = 1.0 - sum(shares)
        return [*shares, jnp.where(rest < -4 * epsilon(), jnp.nan, at_least(rest, 0))]

    def check(self, life: Lifetime) -> None:
        if np.any(sum(getattr(life, name) for name in self.shares) > 1 + 4 * epsilon()):
            raise ValueError(f"{' and '.join(self.shares)} must add up to 1 at most")

    def is_proper(self, life: Lifetime) -> Array:
        return super().is_proper(life) & (self.weights(life)[-1] >= 0)

    def _blend(self, life: Lifetime, laws: Sequence[Law], x: Array) -> MixedPopulations:
        log_weights = [safe_log(jnp.asarray(w, float)) for w in self.weights(life)]
        return MixedPopulations(log_weights, [law.log_cumulative(x) for law in laws])

    def _hazards(self, life: Lifetime, laws: Sequence[Law], x: Array) -> list[Array]:
        return self._blend(life, laws, x).hazards([law.log_hazard(x) for law in laws])

    def log_cumulative(self, life: Lifetime, x: Array) -> Array:
        return self._blend(life, self.laws(life), x).log_cumulative()

    def log_hazard(self, life: Lifetime, x: Array) -> Array:
        return log_sum(self._hazards(life, self.laws(life), x))

    def likelihood_terms(self, life: Lifetime, x: Array) -> tuple[Array, Array]:
        laws = self.laws(life)
        return self._blend(life, laws, x).likelihood_terms([law.log_hazard(x) for law in laws])

    def total_hazard(self, life: Lifetime) -> Scalar:
        pairs = zip(self.weights(life), self.laws(life), strict=True)
        return -safe_log(sum(w * jnp.exp(-law.total_hazard) for w, law in pairs))

    def responsibilities(self, life: Lifetime, laws: Sequence[Law], x: Array) -> list[Array]:
        return log_shares(self._hazards(life, laws, x))[1]

    def cause_shares(self, life: Lifetime, x: Array) -> dict[str, Array]:
        laws = self.laws(life)
        each = list(
            zip(
                self.responsibilities(life, laws, x),
                (cause_shares(law.life, x) for law in laws),
                strict=True,
            )
        )
        return {name: log_sum([claim + own[name] for claim, own in each]) for name in self.causes}

    @property
    def has_one_peak(self) -> bool:
        return len(self.labels) == 1 and super().has_one_peak

    def is_unlabelled(self, rows: Rows) -> bool:
        return len(self.labels) > 1

    def guessed(self, rows: Rows, responsibilities: Array) -> list[Rows]:
        """A withdrawn unit is shared out as the failures from its time on are."""
        return [
            rows.weighted(
                claim * rows.failed, claim * rows.failed + later * (rows.leaving - rows.failed)
            )
            for claim, later in zip(responsibilities, _later(rows, responsibilities), strict=True)
        ]

    def own_starts(self, rows_by_part: list[Rows]) -> Values:
        units = [view.leaving.sum() + 0.5 for view in rows_by_part]
        return {name: x / sum(units) for name, x in zip(self.shares, units, strict=False)}


def _later(rows: Rows, responsibilities: Array) -> Array:
    order = jnp.argsort(-rows.log_times)
    later = jnp.cumsum((responsibilities * (rows.failed + 1e-6))[:, order], 1)[
        :, jnp.argsort(order)
    ]
    return later / later.sum(0)
