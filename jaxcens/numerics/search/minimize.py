"""The one minimisation loop, for any optax optimiser, and its rules for stopping."""

import enum
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcens.core.checks import T
from jaxcens.core.fields import static
from jaxcens.core.loops import varying_alike, while_loop
from jaxcens.core.pytree import Pytree
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import Tree
from jaxcens.numerics.linalg import chosen, dot, factorize, longest, moved, vector_like
from jaxcens.numerics.logspace import epsilon, log_largest
from jaxcens.numerics.rewrite import without_repeats
from jaxcens.numerics.search.derivatives import ScalarFunction, TaylorExpansion, derivatives
from jaxcens.numerics.search.newton import newton_move, newton_start, no_worse

if TYPE_CHECKING:
    import optax

NEWTON_STEPS = 300
OTHER_STEPS = 20_000
_FAR = 5.0  # a drift, in log parameters, that no search with a maximum to find is left at


class StatusCode(enum.IntEnum):
    """How a search ended. Searches minimise minus a log-likelihood, hence the names."""

    RUNNING = -1
    CONVERGED = 0
    NO_MAXIMUM = 1
    STEP_LIMIT = 2
    NO_FAILURES = 3
    INVALID_INPUT = 4


class SearchResult(NamedTuple):
    """The best point so far, and the state of the search that found it."""

    params: Array
    value: Array
    hessian: Array
    steps: Array
    code: Array


class SearchState(NamedTuple):
    """A search in progress: its best point, the next to try, and the optimiser's state."""

    best: SearchResult
    trial: Array
    memory: Tree
    close: Array


class Optimizer(NamedTuple):
    """A user's optax optimiser, as programs for one kind of objective."""

    init: TracedFunction
    update: TracedFunction

    @classmethod
    def of(cls, optimizer: "optax.GradientTransformation", f: Partial, start: Array) -> "Optimizer":
        """Trace it for objectives like ``f``, a pytree that holds its data."""
        import optax

        try:
            transformation = optax.with_extra_args_support(optimizer)
        except (TypeError, ValueError):
            raise ValueError(f"optimizer must be an optax optimiser, got {optimizer!r}") from None
        start = varying_alike(start, f)
        examples = f, start, transformation.init(start), start, start[0], jnp.outer(start, start)
        update = TracedFunction.of(functools.partial(_update, transformation.update), *examples)
        return cls(TracedFunction.of(transformation.init, start), update)


def _update(
    update: Callable[..., tuple[Array, T]],
    f: ScalarFunction,
    gradient: Array,
    memory: T,
    params: Array,
    value: Array,
    hessian: Array,
) -> tuple[Array, T]:
    return update(
        gradient,
        memory,
        params,
        value=value,
        grad=gradient,
        hessian=hessian,
        value_fn=lambda p, hessian=None: f(tuple(p)),  # line searches pass extras on
    )


class Minimizer(Pytree):
    """An optimiser (None for Newton's) and a limit on its steps.

    A converged point is exact to rounding, but its Hessian is from one step before: 1e-6 standard
    errors away at most. ``confirm`` spends one more evaluation on the Hessian at the point itself.
    """

    optimizer: Optimizer | None = None
    max_steps: int | None = static(default=None)
    confirm: bool = static(default=False)
    compact: bool = static(default=False)  # as for ``derivatives``

    def begin(self, start: Array) -> SearchState:
        """A search that has taken no step.

        Under Newton's method, a vector may be an array or a tuple of its entries, and each entry
        may be a block of lanes.
        """
        unknown = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), start)
        hessian, steps = vector_like(start, [unknown] * len(start)), jnp.zeros_like(start[0], "i4")
        worst = jnp.full_like(start[0], jnp.inf)
        best = SearchResult(start, worst, hessian, steps, jnp.full_like(steps, StatusCode.RUNNING))
        memory = self.optimizer.init(start) if self.optimizer else newton_start(start)
        return SearchState(best, start, memory, jnp.zeros_like(steps, bool))

    def advance(
        self,
        search: SearchState,
        expansion: TaylorExpansion,
        start: Array,
        f: ScalarFunction | None = None,
    ) -> SearchState:
        """Judge the trial point by the expansion there, and choose the next.

        Only a user's optimiser needs the function ``f`` itself, for any line search.

        Whatever the optimiser, a minimum is a point with a positive definite Hessian from which
        Newton's step is negligible in standard errors and small in the parameters. Where the gain
        is negligible but the step is not, the function is levelling off toward a limit.
        """
        best, trial, memory, was_close = search
        value, gradient, hessian = expansion
        factors = factorize(hessian)
        uphill = vector_like(trial, factors.solve(gradient))
        gain, length = dot(uphill, gradient), longest(uphill)
        finite = jnp.isfinite(value + gain)
        eps = epsilon()
        # The gain is the step's squared length in standard errors. It may also stall at rounding.
        settled = (gain <= eps**0.75) | (length <= 4 * eps * longest(trial))
        converged = finite & factors.definite & settled & (length <= eps**0.2)
        better = converged | (finite & no_worse(value, best.value))
        # A gain far below the squared step means that the curvature has all but gone.
        level = (gain <= eps**0.4 * jnp.minimum(1, length**2)) | (settled & ~factors.definite)
        escaped = longest(trial) > 0.95 * log_largest()

        params = chosen(better, chosen(converged, moved(trial, uphill, -1), trial), best.params)
        steps = best.steps + 1
        is_newton = self.optimizer is None
        spent = steps >= (self.max_steps or (NEWTON_STEPS if is_newton else OTHER_STEPS))
        adrift = is_newton & (steps >= NEWTON_STEPS) & (longest(moved(params, start, -1)) > _FAR)
        # Each verdict overrides those before it.
        code = jnp.where(spent, StatusCode.STEP_LIMIT, StatusCode.RUNNING)
        code = jnp.where(
            (better & (level | escaped)) | (spent & adrift), StatusCode.NO_MAXIMUM, code
        )
        code = jnp.where(converged, StatusCode.CONVERGED, code)
        if self.confirm:
            code = jnp.where(converged & ~was_close & ~spent, StatusCode.RUNNING, code)
        code = jnp.where(~finite & (steps == 1), StatusCode.INVALID_INPUT, code)

        lowest, curvature = chosen(better, (value, hessian), (best.value, best.hessian))
        best = SearchResult(params, lowest, curvature, steps, code.astype(jnp.int32))
        if self.optimizer:
            update, memory = self.optimizer.update(f, gradient, memory, trial, value, hessian)
        else:
            update, memory = newton_move(expansion, memory, trial)
        following = moved(trial, update)
        following = chosen(converged, params, following) if self.confirm else following
        return SearchState(best, following, memory, converged)

    def run(self, f: ScalarFunction, start: Array) -> SearchResult:
        """Minimise ``f`` from ``start``."""

        def step(search: SearchState) -> SearchState:
            expansion = without_repeats(lambda u: derivatives(f, u, self.compact), search.trial)
            return self.advance(search, expansion, start, f)

        return while_loop(
            lambda search: search.best.code == StatusCode.RUNNING, step, self.begin(start)
        ).best
