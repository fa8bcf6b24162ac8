"""Groups, each with a lifetime of its own."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.core.pytree import replaced, unchecked
from jaxcens.core.types import AnyArray, Label, Scalar
from jaxcens.data.covariates import Covariate, Covariates, path_of
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.builders.exposure import under_paths
from jaxcens.models.builders.mixture import Mixture
from jaxcens.models.builders.parts import Parts
from jaxcens.models.built import at_covariates, family_of
from jaxcens.models.levels import column_of, indicators
from jaxcens.models.recipe import Family


def groups(
    parts: Mapping[Label, Family] | None = None,
    /,
    *,
    shared: str | Iterable[str] = (),
    by: str = "group",
    **more: Family,
) -> Family:
    """Build a family in which each group of units has a lifetime of its own.

    Args:
        parts: families by label, for labels that are not Python names: ``{26: Weibull, 30:
            Weibull}``.
        shared: the parameters that all the groups have in common.
        by: the covariate that says which group each unit is in.
        **more: families by the name of their group.

    Returns:
        A family whose parameters are named as in ``old_scale``. A member's ``at`` or ``part`` gives
        one group's lifetime.

    Raises:
        ValueError: if there is no group, or fewer than two have a shared parameter.

    >>> import jaxcens as jc
    >>> Designs = groups(old=jc.Weibull, new=jc.Weibull, shared="shape", by="design")
    >>> Designs(shape=2.0, old_scale=100.0, new_scale=150.0).at(design="new")
    Weibull(shape=2, scale=150)
    """
    if not isinstance(by, str):
        raise ValueError(f"by must be the name of a covariate, got {by!r}")
    return family_of(Groups.of(parts, more, shared, by).require_same_causes())


@dataclasses.dataclass(frozen=True)
class Groups(Parts):
    """The recipe of ``groups``. A lifetime has no distribution until its group is given."""

    by: str

    builder, noun = "groups", "group"

    def settings(self) -> list[str]:
        return [*super().settings(), f"by={self.by!r}"]

    @functools.cached_property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([self.by, *super().covariates]))

    def examples(self) -> dict[str, list[object]]:
        return super().examples() | {self.by: list(self.labels)}

    def for_data(self, data: LifeTest) -> Self:
        column_of(data.covariates, self.by)
        return self

    def _members(self, value: Covariate) -> list[AnyArray]:
        return indicators(f"covariate {self.by}", value, self.labels)

    def at(self, life: Lifetime, covariates: Covariates) -> Lifetime:
        return under_paths(self, life, [self.by], covariates, functools.partial(self._chosen, life))

    def _chosen(self, life: Lifetime, covariates: Covariates) -> Lifetime:
        """Rows choose their parameters if the parts are alike, or else mix them by 0 and 1."""
        members, parts = self._members(column_of(covariates, self.by)), self.lives(life, {})
        if not is_traced(members) and not np.ndim(members[0]):
            one = parts[int(np.argmax(members))]
            return at_covariates(one, covariates) if set(covariates) - {self.by} else one
        lives = [at_covariates(part, covariates) for part in parts]
        if len({type(part) for part in lives}) == 1:
            each = {name: [x.params[name] for x in lives] for name in lives[0].params}
            return replaced(lives[0], **{k: _select(members, values) for k, values in each.items()})
        recipe = Mixture(tuple(type(part) for part in lives), self.labels, ())
        values: dict[str, Scalar] = {
            name: _select(members, list(np.eye(len(lives))[i]))
            for i, name in enumerate(recipe.shares)
        }
        for part, found in zip(recipe.parts, lives, strict=True):
            values |= part.place(found.params)
        return unchecked(family_of(recipe), **values)

    def rows_by_part(self, rows: Rows) -> list[Rows]:
        """Under steps, a row belongs to the group that it ends in."""
        column = path_of(column_of(rows.covariates, self.by)).level_at(
            self.axis.time(rows.log_times)
        )
        return [rows.weighted(rows.failed * x, rows.leaving * x) for x in self._members(column)]


def _select(members: list[AnyArray], values: list[Scalar]) -> Array:
    chosen = jnp.asarray(jnp.nan)
    for is_member, value in zip(members, values, strict=True):
        chosen = jnp.where(is_member, value, chosen)
    return chosen
