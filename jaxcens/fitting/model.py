"""A family with some parameters held, seen as a function of unconstrained coordinates."""

import functools
from collections.abc import Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import array_module, as_floats, is_traced
from jaxcens.core.fields import static
from jaxcens.core.loops import varying_alike
from jaxcens.core.pytree import Pytree, checked, ranges_of, replaced
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.data.covariates import paths_in
from jaxcens.data.lifetest import LifeTest, has_cutoffs, has_intervals, has_late_entry
from jaxcens.data.preparing import on_axis
from jaxcens.data.rows import Rows
from jaxcens.fitting.frame import Frame
from jaxcens.fitting.objectives.base import Objective
from jaxcens.fitting.objectives.catalog import objective_for
from jaxcens.fitting.objectives.likelihood import Likelihood
from jaxcens.fitting.objectives.own import ObjectiveFunction, Penalty
from jaxcens.fitting.reparameterization import Reparameterization
from jaxcens.lifetimes.base import Lifetime, axis_of, free_names, template_of
from jaxcens.lifetimes.family_checks import retrace
from jaxcens.lifetimes.hooks import Limits, hooks_of
from jaxcens.models.columns import causes_of, columns_for, covariates_of
from jaxcens.models.recipe import recipe_of
from jaxcens.models.tree import can_switch_labels
from jaxcens.numerics.elementary import wide_log
from jaxcens.numerics.search.derivatives import derivatives
from jaxcens.numerics.time_axes import Axis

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
    objective: Objective = Likelihood()
    has_plain_data: bool = static(default=True)  # no intervals, truncation, masks or steps
    reparameterization: Reparameterization | None = None  # for a built family
    frame: Frame | None = None  # for a family on the whole line

    def for_data(self, data: LifeTest) -> "Model":
        """The model for these data, if its method and its family can serve them."""
        family = type(self.template)
        self.objective.check(family, data)
        if len(self.free) > MOST_PARAMETERS:
            raise ValueError(
                f"the family has {len(self.free)} free parameters, past the limit of "
                f"{MOST_PARAMETERS}: use fewer terms, or merge levels of a category"
            )
        seen = columns_for(family, self.seen(data))
        own = Reparameterization.of(self.template, self.free, seen) if recipe_of(family) else None
        # Only coefficients need the data's units, to keep the lifetimes near 0 within range.
        centred = Model(
            self.template, self.free, reparameterization=own if own and own.linear else None
        )
        objective = self.objective.for_family(centred, seen)
        model = Model(self.template, self.free, objective, _is_plain(family, data), own)
        if not seen.signed:
            return model
        xp = array_module(seen)
        return model.framed(seen.times, xp.asarray(seen.failed) + xp.asarray(seen.removed))

    def framed(self, times: AnyArray, units: AnyArray) -> "Model":
        """A model on the whole line, in coordinates that suit tests with such times."""
        return replaced(self, frame=Frame.of(type(self.template), times, units))

    @property
    def axis(self) -> Axis:
        """The family's."""
        return axis_of(type(self.template))

    def limits_under(self, data: LifeTest) -> dict[str, Array]:
        """The latest that each free threshold can be, in another run of the same plan."""
        own = self.reparameterization
        return own.limits_under(type(self.template), on_axis(data, self.axis)) if own else {}

    def with_limits(self, limits: dict[str, Array]) -> "Model":
        """The model for a run whose thresholds have these limits."""
        if not (limits and self.reparameterization):
            return self
        moved = replaced(self.reparameterization, threshold_limits=limits)
        return replaced(self, reparameterization=moved)

    def traced_for(self, data: LifeTest) -> "Model":
        """The model with a user's objective traced for tests that have the shapes of this one."""
        return replaced(self, objective=self.objective.traced_for(self.template, data))

    def compilable(self) -> "Model":
        """The model without the user's Python function, which would make it a new one to JAX."""
        return replaced(self, objective=self.objective.compilable())

    def rescaled(self, batch: Rows, start: Array) -> "Model":
        """The model with its loss on a log-likelihood's scale, judged on a few tests at a start."""

        def curvature(rows: Rows) -> Array:
            return abs(derivatives(functools.partial(self.loss, rows), start, True).hessian).max()

        objective = self.objective.rescaled(lambda: jnp.nanmax(jax.vmap(curvature)(batch)))
        return replaced(self, objective=objective)

    def seen(self, data: LifeTest) -> LifeTest:
        """A user's test as compiled code takes it for this family and this objective."""
        return self.objective.prepared(type(self.template), data)

    def rows(self, data: LifeTest) -> Rows:
        """A test from ``seen`` or from the sampler, in the form that ``loss`` takes."""
        return self.objective.rows(on_axis(data, self.axis))

    @classmethod
    def of(
        cls,
        family: type[Lifetime],
        fixed: Mapping[str, Scalar] | None,
        method: str | ObjectiveFunction = "likelihood",
        penalty: Penalty | None = None,
    ) -> "Model":
        """Check a user's choice of family, fixed values and method."""
        template = template_of(family)
        retrace(template)
        if not isinstance(fixed, Mapping | None):
            raise ValueError(f"fixed must map names to values, as in {{'scale': 1.0}}: {fixed!r}")
        free = free_names(family, fixed)
        template = as_floats(replaced(template, **parameter_values(family, fixed or {})))
        return cls(template, free, objective_for(method, penalty, template))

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
        """The limits that the family declares, or None if it does not say.

        They are limits of its likelihood, so under a user's objective or penalty none is known.
        """
        if self.objective.users_functions:
            return None
        return cast(Limits | None, hooks_of(type(self.template)).written.get("limiting_families"))

    @property
    def has_one_peak(self) -> bool:
        """Whether the family declares that its likelihood has no ridge and no second maximum.

        That is a claim about plain data. Intervals can open a ridge, and truncation, masked causes
        and steps of stress can bring a second peak as well.
        """
        is_plain = self.has_plain_data and self.objective.keeps_one_peak and not self.is_multimodal
        return is_plain and self.limiting_families == {}

    @property
    def is_multimodal(self) -> bool:
        """Whether the likelihood can be unbounded, so that only its proper maxima count."""
        return self.reparameterization is not None and self.reparameterization.is_multimodal

    @property
    def has_many_starts(self) -> bool:
        """Whether one search is not enough."""
        recipe = recipe_of(type(self.template))
        return self.is_multimodal or bool(
            self.reparameterization and recipe and recipe.has_cure_fraction
        )

    def can_switch_labels(self, rows: Rows) -> bool:
        """Whether like parts could trade places, and leave the likelihood as it is."""
        return self.is_multimodal and can_switch_labels(self.template, rows, self.free)

    def life(self, u: Sequence[Array] | Array) -> Lifetime:
        """The lifetime at coordinates ``u``."""
        ranges, named = ranges_of(self.template), {name: u[i] for i, name in enumerate(self.free)}
        if self.reparameterization:
            values = self.reparameterization.values(self.template, named, self.frame)
        else:
            values = {name: ranges[name].constrain(x) for name, x in named.items()}
            values = self.frame.in_time(values) if self.frame else values
        return replaced(self.template, **values)

    def coordinates(self, params: Mapping[str, Scalar]) -> Array:
        """The coordinates of the free entries of ``params``."""
        ranges, free = ranges_of(self.template), {name: params[name] for name in self.free}
        if self.reparameterization:
            free = jax.tree.map(jnp.asarray, free)
            u = self.reparameterization.coordinates(self.template, free, self.frame)
            return jnp.array([u[name] for name in self.free], float)
        free = self.frame.standard(free) if self.frame else free
        return jnp.array([ranges[name].unconstrain(x) for name, x in free.items()], float)

    def slopes(self, u: Array) -> Array:
        """The derivative of each free parameter in each coordinate, on the last two axes."""

        def along(direction: Array) -> Array:
            moved = jnp.moveaxis(jnp.broadcast_to(direction, u.shape), -1, 0)
            tangent = jax.jvp(self.life, (jnp.moveaxis(u, -1, 0),), (varying_alike(moved, u),))[1]
            return jnp.stack([getattr(tangent, name) for name in self.free], -1)

        unit = jnp.eye(len(self.free), dtype=u.dtype)
        if self.reparameterization:
            return jax.vmap(along, out_axes=-1)(unit)
        return jnp.where(unit > 0, along(unit.sum(0))[..., None], 0)

    def log_stretch(self, u: Array) -> Array:
        """The log of the determinant of the slopes, which is the product of their diagonal."""
        return wide_log(jnp.diag(self.slopes(u))).sum()

    def loss(self, rows: Rows, u: Sequence[Array] | Array) -> Array:
        """What a fit minimises."""
        return self.objective.penalised_loss(self.life(u), rows)
