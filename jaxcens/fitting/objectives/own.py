"""A user's own objective: any function of a lifetime and a test, to be minimised."""

from collections.abc import Callable, Mapping
from typing import ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats, is_traced
from jaxcens.core.fields import static
from jaxcens.core.jaxprs import Identity
from jaxcens.core.pytree import replaced
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import Numbers, Scalar
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.preparing import with_columns
from jaxcens.data.rows import Rows
from jaxcens.fitting.objectives.base import Objective
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.columns import on_axis_of

ObjectiveFunction: TypeAlias = Callable[[Lifetime, LifeTest], Numbers]
Penalty: TypeAlias = Callable[[Lifetime], Numbers]
_CURVATURE = 64.0  # about that of the log-likelihood of a small test, in log parameters


def traced_number(name: str, function: Callable[..., Numbers], *examples: object) -> TracedFunction:
    """Trace a user's objective or penalty, which must be written in JAX and give one number."""
    try:
        program = TracedFunction.of(lambda *x: jnp.asarray(function(*x), float), *examples)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} must be written in JAX: use jax.numpy, and jnp.where in place of if or a mask"
        ) from error
    if program.output.shape:
        raise ValueError(f"{name} must give one number, not an array of {program.output.shape}")
    return program


class OwnObjective(Objective):
    """The ``program`` is the user's ``function``, traced for tests of one shape.

    The function sees a test with all its columns and none but its own rows. Nothing is known of how
    its minimum varies from test to test, so only methods that refit or ignore it give intervals.
    """

    function: Identity | None = static(default=None)
    program: TracedFunction | None = None
    scale: Scalar = 1.0

    name, keeps_one_peak, takes_padding = "objective", False, False
    in_words = "your objective"
    note = "An objective gives no standard errors. For an interval, use method 'percentile'."
    refused_intervals: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ("wald", "log", "profile", "calibrated", "pivotal", "bootstrap-t"),
        "an objective's curvature says nothing of the estimates' errors. Use method 'percentile', "
        "which refits simulated tests",
    )

    def loss(self, life: Lifetime, rows: Rows) -> Array:
        assert self.program is not None
        return self.program(life, rows.test)

    def penalised_loss(self, life: Lifetime, rows: Rows) -> Array:
        return self.scale * super().penalised_loss(life, rows)

    def check(self, family: type[Lifetime], data: LifeTest) -> None:
        """What the data may hold is the user's to decide."""

    def prepared(self, family: type[Lifetime], data: LifeTest) -> LifeTest:
        return with_columns(on_axis_of(family, data), True, data.covariates or ())

    def rows(self, data: LifeTest) -> Rows:
        rows = Rows.of(data)
        return rows._replace(test=replaced(data, covariates=rows.covariates))

    def precision(
        self, hessian: Array, rows: Rows, life_at: Callable[[Array], Lifetime], estimate: Array
    ) -> Array:
        return hessian * jnp.nan

    def traced_for(self, life: Lifetime, data: LifeTest) -> Self:
        assert self.function is not None
        test = jax.eval_shape(self.rows, data).test
        program = traced_number("an objective", self.function.value, as_floats(life), test)
        return replaced(self, program=program)

    def compilable(self) -> Self:
        return replaced(self, function=None)

    def check_unchanged(self, life: Lifetime, data: LifeTest) -> None:
        now, then = self.traced_for(life, data).program, self.program
        if now and then and not is_traced(now, then) and now.digest != then.digest:
            raise ValueError(
                "the objective has changed since this fit, perhaps by a variable that it reads, so "
                "simulated tests cannot be refitted by it: fit again"
            )

    def rescaled(self, curvature: Callable[[], Array]) -> Self:
        """A search takes a very flat loss for one with no minimum, so a small one is scaled up.

        The factor is a power of 2, which changes no digit.
        """
        power = jnp.nan_to_num(jnp.log2(_CURVATURE / curvature()), posinf=0, neginf=0)
        return replaced(self, scale=jnp.ldexp(1.0, power.clip(0).astype(jnp.int32)))

    @property
    def users_functions(self) -> dict[str, TracedFunction]:
        return super().users_functions | ({"objective": self.program} if self.program else {})
