"""Competing causes of failure."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence

import jax.numpy as jnp
from jax import Array

from jaxcens.core.pytree import unchecked
from jaxcens.core.types import Label, Scalar
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.builders.parts import Parts
from jaxcens.models.built import family_of
from jaxcens.models.levels import indicators, position_of
from jaxcens.models.recipe import Family
from jaxcens.numerics.logspace import log_shares, log_sum


def competing(
    causes: Mapping[Label, Family] | None = None,
    /,
    *,
    shared: str | Iterable[str] = (),
    **more: Family,
) -> Family:
    """Build a family of competing causes: a unit fails at the first of some independent lives.

    Their hazards add: h = h_1 + h_2 + ... A failure of known cause brings that cause's hazard to
    the likelihood, and a masked one brings the sum.

    Args:
        causes: families by label, for labels that are not Python names: ``{1: Weibull, 2:
            Weibull}``.
        shared: the parameters that all the causes have in common.
        **more: families by the name of their cause.

    Returns:
        A family whose parameters are named as in ``seal_scale``. Its members have ``part``,
        ``incidence`` and ``without``.

    Raises:
        ValueError: if there is no cause, or fewer than two have a shared parameter.

    Reference: Crowder (2001), Classical Competing Risks.

    >>> import jaxcens as jc
    >>> Unit = competing(seal=jc.Weibull, shaft=jc.Weibull, shared="shape")
    >>> life = Unit(shape=2.0, seal_scale=1.0, shaft_scale=2.0)
    >>> print(life.part("shaft"), f"{life.incidence('seal', 10.0):.3f}")
    Weibull(shape=2, scale=2) 0.800
    """
    return family_of(Competing.of(causes, more, shared))


@dataclasses.dataclass(frozen=True)
class Competing(Parts):
    """The recipe of ``competing``: the cumulative hazard is the sum of the causes' own."""

    builder, noun = "competing", "cause"

    @functools.cached_property
    def causes(self) -> tuple[str, ...]:
        return self.labels

    def without(self, life: Lifetime, causes: Sequence[object]) -> Lifetime:
        gone = {position_of("cause", cause, self.labels) for cause in causes}
        parts = [part for i, part in enumerate(self.parts) if i not in gone]
        if not parts:
            raise ValueError("with every cause taken out nothing would fail: keep at least one")
        if len(parts) == 1:
            return parts[0].of(life)
        rest = dataclasses.replace(self, labels=tuple(part.label for part in parts))
        rest = rest.rebuilt([part.family for part in parts])
        return unchecked(family_of(rest), **{x: life.params[x] for x, _ in rest.declared()})

    def log_cumulative(self, life: Lifetime, x: Array) -> Array:
        return log_sum([law.log_cumulative(x) for law in self.laws(life)])

    def cumulative(self, life: Lifetime, x: Array) -> Array:
        return functools.reduce(jnp.add, (law.cumulative(x) for law in self.laws(life)))

    def log_hazard(self, life: Lifetime, x: Array) -> Array:
        return log_sum([law.log_hazard(x) for law in self.laws(life)])

    def ends(self, life: Lifetime) -> tuple[Scalar, Scalar]:
        highs = (law.ends[1] for law in self.laws(life))
        return super().ends(life)[0], functools.reduce(jnp.minimum, highs)

    def total_hazard(self, life: Lifetime) -> Scalar:
        return sum(law.total_hazard for law in self.laws(life))

    def responsibilities(self, life: Lifetime, laws: Sequence[Law], x: Array) -> list[Array]:
        return log_shares([law.log_hazard(x) for law in laws])[1]

    def cause_shares(self, life: Lifetime, x: Array) -> dict[str, Array]:
        return dict(zip(self.labels, self.responsibilities(life, self.laws(life), x), strict=True))

    def is_unlabelled(self, rows: Rows) -> bool:
        return rows.cause is None and len(self.labels) > 1

    def rows_by_part(self, rows: Rows) -> list[Rows]:
        """To each cause, the others' failures are withdrawals."""
        if rows.cause is None or len(self.labels) == 1:
            return super().rows_by_part(rows._replace(cause=None))
        return self.guessed(rows, jnp.stack(indicators("cause", rows.cause, self.labels)))

    def guessed(self, rows: Rows, responsibilities: Array) -> list[Rows]:
        return [rows._replace(failed=claim * rows.failed, cause=None) for claim in responsibilities]
