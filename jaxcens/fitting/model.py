"""A family with some parameters held, seen as a function of unconstrained coordinates."""

from collections.abc import Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree, checked, ranges_of, replaced, with_values
from jaxcens.core.types import Scalar
from jaxcens.data.kinds import require_exact
from jaxcens.data.lifetest import LifeTest, has_intervals, has_late_entry
from jaxcens.fitting.likelihood import Rows
from jaxcens.fitting.spacings import log_spacings
from jaxcens.lifetimes.base import Lifetime, free_names, template_of
from jaxcens.lifetimes.hooks import Limits, hooks_of
from jaxcens.lifetimes.soundness import examine

OBJECTIVES = {"likelihood": Rows.log_likelihood, "spacings": log_spacings}


def parameter_values(family: type[Lifetime], values: Mapping[str, Scalar]) -> dict[str, Scalar]:
    """Values for some of a family's parameters, each checked to be one number in range."""
    for name, value in values.items():
        if jnp.ndim(checked(name, value, ranges_of(family)[name])):
            raise ValueError(f"{name} must be one number: map over several with jax.vmap")
    return dict(values)


class Model(Pytree):
    """What is being estimated, and by which objective. ``template`` holds the fixed values."""

    template: Lifetime
    free: tuple[str, ...] = static()
    method: str = static(default="likelihood")
    is_right_censored: bool = static(default=True)  # with no intervals and no late entry

    def for_data(self, data: LifeTest) -> "Model":
        """The model for these data, if its method can serve them."""
        if self.method == "spacings":
            require_exact(data, "method 'spacings'", "use the likelihood")
        return replaced(self, is_right_censored=not (has_intervals(data) or has_late_entry(data)))

    @classmethod
    def of(
        cls, family: type[Lifetime], fixed: Mapping[str, Scalar] | None, method: str = "likelihood"
    ) -> "Model":
        """Check a user's choice of family and fixed values."""
        template = template_of(family)
        examine(template)
        if not isinstance(fixed, Mapping | None):
            raise ValueError(f"fixed must map names to values, as in {{'scale': 1.0}}: {fixed!r}")
        free = free_names(family, fixed)
        return cls(
            as_floats(replaced(template, **parameter_values(family, fixed or {}))), free, method
        )

    @property
    def fixed(self) -> tuple[str, ...]:
        """The names of the parameters held."""
        return tuple(name for name in ranges_of(self.template) if name not in self.free)

    @property
    def limiting_families(self) -> Limits | None:
        """The limits that the family declares, or None if it does not say."""
        return cast(Limits | None, hooks_of(type(self.template)).written.get("limiting_families"))

    @property
    def has_one_peak(self) -> bool:
        """Whether the family declares that its likelihood has no ridge and no second maximum.

        That is a claim about right-censored data. Late entry and intervals can open a ridge.
        """
        return self.is_right_censored and self.limiting_families == {}

    def life(self, u: Sequence[Array] | Array) -> Lifetime:
        """The lifetime at coordinates ``u``."""
        ranges = ranges_of(self.template)
        values = (ranges[name].constrain(u[i]) for i, name in enumerate(self.free))
        return with_values(self.template, self.free, values)

    def coordinates(self, params: Mapping[str, Scalar]) -> Array:
        """The coordinates of the free entries of ``params``."""
        ranges = ranges_of(self.template)
        return jnp.array([ranges[name].unconstrain(params[name]) for name in self.free], float)

    def slopes(self, u: Array) -> Array:
        """The derivative of each free parameter in its own coordinate, on the last axis."""
        u = jnp.moveaxis(u, -1, 0)
        tangent = jax.jvp(self.life, (u,), (jnp.ones_like(u),))[1]
        return jnp.stack([getattr(tangent, name) for name in self.free], -1)

    def loss(self, rows: Rows, u: Sequence[Array] | Array) -> Array:
        """What a fit minimises."""
        return -OBJECTIVES[self.method](rows, self.life(u))
