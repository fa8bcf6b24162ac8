"""A family with some parameters held, seen as a function of unconstrained coordinates."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats, is_traced
from jaxcens.core.fields import static
from jaxcens.core.loops import varying_alike
from jaxcens.core.pytree import Pytree, checked, ranges_of, replaced
from jaxcens.core.types import Scalar
from jaxcens.data.covariates import paths_in
from jaxcens.data.kinds import require_exact
from jaxcens.data.lifetest import LifeTest, has_cutoffs, has_intervals, has_late_entry
from jaxcens.data.preparing import padded
from jaxcens.data.rows import Rows
from jaxcens.fitting.chart import Chart
from jaxcens.fitting.objectives.likelihood import total
from jaxcens.fitting.objectives.spacings import log_spacings
from jaxcens.fitting.objectives.squares import IS_WEIGHTED, minus_squares, untied
from jaxcens.lifetimes.base import Lifetime, free_names, template_of
from jaxcens.lifetimes.hooks import Limits, hooks_of
from jaxcens.lifetimes.soundness import examine
from jaxcens.models.columns import causes_of, covariates_of, seen_by
from jaxcens.models.form import form_of
from jaxcens.models.tree import can_trade
from jaxcens.numerics.elementary import wide_log

OBJECTIVES: dict[str, Callable[[Rows, Lifetime], Array]] = {
    "likelihood": total,
    "spacings": log_spacings,
} | {
    name: functools.partial(minus_squares, is_weighted) for name, is_weighted in IS_WEIGHTED.items()
}
MOST_PARAMETERS = 60


def parameter_values(family: type[Lifetime], values: Mapping[str, Scalar]) -> dict[str, Scalar]:
    """Values for some of a family's parameters, each checked to be one number in range."""
    for name, value in values.items():
        if jnp.ndim(checked(name, value, ranges_of(family)[name])):
            raise ValueError(f"{name} must be one number: map over several with jax.vmap")
    return dict(values)


def _is_plain(family: type[Lifetime], data: LifeTest) -> bool:
    """Whether the data are only right-censored, with every cause known and no stress in steps."""
    if has_intervals(data) or has_late_entry(data) or has_cutoffs(data):
        return False
    if paths_in(data.covariates).keys() & covariates_of(family):
        return False
    if data.cause is None or len(causes_of(family)) < 2:
        return True
    if is_traced(data.cause, data.failed):
        return False
    return not np.any((np.asarray(data.cause.codes) < 0) & (np.asarray(data.failed) > 0))


class Model(Pytree):
    """What is being estimated, and by which objective. ``template`` holds the fixed values."""

    template: Lifetime
    free: tuple[str, ...] = static()
    method: str = static(default="likelihood")
    has_plain_data: bool = static(default=True)  # no intervals, truncation, masks or steps
    chart: Chart | None = None  # for a built family

    def for_data(self, data: LifeTest) -> "Model":
        """The model for these data, if its method and its family can serve them."""
        if self.method != "likelihood":
            require_exact(data, f"method {self.method!r}", "use the likelihood")
        if self.method in IS_WEIGHTED and len(causes_of(type(self.template))) > 1:
            raise ValueError(f"method {self.method!r} cannot tell causes apart: use the likelihood")
        if len(self.free) > MOST_PARAMETERS:
            raise ValueError(
                f"the family has {len(self.free)} free parameters, past the limit of "
                f"{MOST_PARAMETERS}: use fewer terms, or merge levels of a category"
            )
        is_built = form_of(type(self.template)) is not None
        return replaced(
            self,
            has_plain_data=_is_plain(type(self.template), data),
            chart=Chart.of(self.template, self.free, self.seen(data)) if is_built else None,
        )

    def seen(self, data: LifeTest) -> LifeTest:
        """A test as compiled code takes it: padded, and with only the columns that are read."""
        data = seen_by(type(self.template), data)
        return padded(untied(data) if self.method in IS_WEIGHTED else data)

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
    def principle(self) -> str:
        """The method in words."""
        method = self.method
        return method.replace("-", " ") if method in IS_WEIGHTED else f"maximum {method}"

    @property
    def is_of_lifetime(self) -> bool:
        """False for the one other thing that has a posterior: the probability of a removal."""
        return isinstance(self.template, Lifetime)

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

        That is a claim about plain data. Intervals can open a ridge, and truncation, masked causes
        and steps of stress can bring a second peak as well.
        """
        is_plain = self.has_plain_data and not (self.is_rugged or self.method in IS_WEIGHTED)
        return is_plain and self.limiting_families == {}

    @property
    def is_rugged(self) -> bool:
        """Whether the likelihood can be unbounded, so that only its proper maxima count."""
        return self.chart is not None and self.chart.is_rugged

    @property
    def has_many_starts(self) -> bool:
        """Whether one search is not enough."""
        form = form_of(type(self.template))
        return self.is_rugged or bool(self.chart and form and form.can_last)

    def can_trade(self, rows: Rows) -> bool:
        """Whether like parts could trade places, and leave the likelihood as it is."""
        return self.is_rugged and can_trade(self.template, rows, self.free)

    def life(self, u: Sequence[Array] | Array) -> Lifetime:
        """The lifetime at coordinates ``u``."""
        ranges, named = ranges_of(self.template), {name: u[i] for i, name in enumerate(self.free)}
        if self.chart:
            return replaced(self.template, **self.chart.values(self.template, named))
        return replaced(self.template, **{k: ranges[k].constrain(x) for k, x in named.items()})

    def coordinates(self, params: Mapping[str, Scalar]) -> Array:
        """The coordinates of the free entries of ``params``."""
        ranges, free = ranges_of(self.template), {name: params[name] for name in self.free}
        if self.chart:
            u = self.chart.coordinates(self.template, jax.tree.map(jnp.asarray, free))
            return jnp.array([u[name] for name in self.free], float)
        return jnp.array([ranges[name].unconstrain(x) for name, x in free.items()], float)

    def slopes(self, u: Array) -> Array:
        """The derivative of each free parameter in each coordinate, on the last two axes."""

        def along(direction: Array) -> Array:
            moved = jnp.moveaxis(jnp.broadcast_to(direction, u.shape), -1, 0)
            tangent = jax.jvp(self.life, (jnp.moveaxis(u, -1, 0),), (varying_alike(moved, u),))[1]
            return jnp.stack([getattr(tangent, name) for name in self.free], -1)

        unit = jnp.eye(len(self.free), dtype=u.dtype)
        if self.chart:
            return jax.vmap(along, out_axes=-1)(unit)
        return jnp.where(unit > 0, along(unit.sum(0))[..., None], 0)

    def log_stretch(self, u: Array) -> Array:
        """The log of the determinant of the slopes, which is the product of their diagonal."""
        return wide_log(jnp.diag(self.slopes(u))).sum()

    def loss(self, rows: Rows, u: Sequence[Array] | Array) -> Array:
        """What a fit minimises."""
        return -OBJECTIVES[self.method](rows, self.life(u))
