"""Groups, each with a lifetime of its own."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxcens.core.checks import is_traced
from jaxcens.core.pytree import replaced, unchecked
from jaxcens.core.types import Tree
from jaxcens.data.covariates import Covariates, path_of
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.builders.mixture import Mixture
from jaxcens.models.builders.parts import Parts
from jaxcens.models.builders.stepped import under_steps
from jaxcens.models.built import at_covariates, family_of
from jaxcens.models.levels import column_of, indicators
from jaxcens.models.recipe import Family


def groups(
    parts: Mapping[Tree, Family] | None = None,
    /,
    *,
    shared: str | Iterable[str] = (),
    by: str = "group",
    **more: Family,
) -> Family:
    """The covariate ``by`` says which part each unit belongs to.

    Labels that are not Python names go in a mapping, as in ``{26: Weibull, 30: Weibull}``.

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
    """It has no law until the group is given."""

    by: str

    builder, noun = "groups", "group"

    def settings(self) -> list[str]:
        return [*super().settings(), f"by={self.by!r}"]

    @functools.cached_property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([self.by, *super().covariates]))

    def examples(self) -> dict[str, list[Tree]]:
        return super().examples() | {self.by: list(self.labels)}

    def for_data(self, data: LifeTest) -> Self:
        column_of(data.covariates, self.by)
        return self

    def _members(self, value: Tree) -> list[Tree]:
        return indicators(f"covariate {self.by}", value, self.labels)

    def at(self, life: Tree, covariates: Covariates) -> Lifetime:
        return under_steps(self, [self.by], covariates, functools.partial(self._chosen, life))

    def _chosen(self, life: Tree, covariates: Covariates) -> Lifetime:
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
        values = {
            name: _select(members, list(np.eye(len(lives))[i]))
            for i, name in enumerate(recipe.shares)
        }
        for part, found in zip(recipe.parts, lives, strict=True):
            values |= part.place(found.params)
        return unchecked(family_of(recipe), **values)

    def rows_by_part(self, rows: Rows) -> list[Rows]:
        """Under steps, a row belongs to the group that it ends in."""
        column = path_of(column_of(rows.covariates, self.by)).level_at(jnp.exp(rows.log_times))
        return [rows.weighted(x * rows.failed, x * rows.leaving) for x in self._members(column)]


def _select(members: list[Tree], values: list[Tree]) -> Tree:
    chosen = jnp.asarray(jnp.nan)
    for is_member, value in zip(members, values, strict=True):
        chosen = jnp.where(is_member, value, chosen)
    return chosen
