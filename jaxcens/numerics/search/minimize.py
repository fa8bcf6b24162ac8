"""The one minimisation loop, for any optax optimiser, and its rules for stopping."""

import enum
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcens.core.checks import T
from jaxcens.core.compiling import fusion_barrier
from jaxcens.core.fields import static
from jaxcens.core.loops import varying_alike, while_loop
from jaxcens.core.pytree import Pytree
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import Tree
from jaxcens.numerics.linalg import dot, factorize, longest
from jaxcens.numerics.logspace import epsilon, log_largest
from jaxcens.numerics.rewrite import without_repeats
from jaxcens.numerics.search.derivatives import ScalarFunction, derivatives
from jaxcens.numerics.search.newton import newton_start, newton_update, no_worse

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


_NEWTON = functools.partial(_update, newton_update)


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
        """A search that has taken no step."""
        hessian = jnp.full(start.shape * 2, jnp.nan, start.dtype)
        worst = jnp.asarray(jnp.inf, start.dtype)
        best = SearchResult(start, worst, hessian, jnp.int32(0), jnp.int32(StatusCode.RUNNING))
        memory = self.optimizer.init(start) if self.optimizer else newton_start(start)
        return SearchState(best, start, memory, jnp.asarray(False))

    def advance(self, f: ScalarFunction, search: SearchState, start: Array) -> SearchState:
        """Evaluate the trial point, judge it, and choose the next.

        Whatever the optimiser, a minimum is a point with a positive definite Hessian from which
        Newton's step is negligible in standard errors and small in the parameters. Where the gain
        is negligible but the step is not, the function is levelling off toward a limit.
        """
        best, trial, memory, was_close = search
        value, gradient, hessian = without_repeats(lambda u: derivatives(f, u, self.compact), trial)
        factors = factorize(hessian)
        step = -jnp.stack(factors.solve(gradient))
        gain, length = -dot(step, gradient), longest(step)
        finite = jnp.isfinite(value + gain)
        eps = epsilon()
        # The gain is the step's squared length in standard errors. It may also stall at rounding.
        settled = (gain <= eps**0.75) | (length <= 4 * eps * longest(trial))
        converged = fusion_barrier(finite & factors.definite & settled & (length <= eps**0.2))
        better = fusion_barrier(converged | (finite & no_worse(value, best.value)))
        # A gain far below the squared step means that the curvature has all but gone.
        level = (gain <= eps**0.4 * jnp.minimum(1, length**2)) | (settled & ~factors.definite)
        escaped = longest(trial) > 0.95 * log_largest()

        params = jnp.where(better, jnp.where(converged, trial + step, trial), best.params)
        steps = best.steps + 1
        is_newton = self.optimizer is None
        spent = steps >= (self.max_steps or (NEWTON_STEPS if is_newton else OTHER_STEPS))
        adrift = is_newton & (steps >= NEWTON_STEPS) & (longest(params - start) > _FAR)
        # Each verdict overrides those before it.
        code = jnp.where(spent, StatusCode.STEP_LIMIT, StatusCode.RUNNING)
        code = jnp.where(
            (better & (level | escaped)) | (spent & adrift), StatusCode.NO_MAXIMUM, code
        )
        code = jnp.where(converged, StatusCode.CONVERGED, code)
        if self.confirm:
            code = jnp.where(converged & ~was_close & ~spent, StatusCode.RUNNING, code)
        code = jnp.where(~finite & (steps == 1), StatusCode.INVALID_INPUT, code)

        best = SearchResult(
            params,
            jnp.where(better, value, best.value),
            jnp.where(better, hessian, best.hessian),
            steps,
            code.astype(jnp.int32),
        )
        propose = self.optimizer.update if self.optimizer else _NEWTON
        update, memory = propose(f, gradient, memory, trial, value, hessian)
        following = jnp.where(converged, params, trial + update) if self.confirm else trial + update
        return SearchState(best, following, memory, converged)

    def run(self, f: ScalarFunction, start: Array) -> SearchResult:
        """Minimise ``f`` from ``start``."""
        return while_loop(
            lambda search: search.best.code == StatusCode.RUNNING,
            lambda search: self.advance(f, search, start),
            self.begin(start),
        ).best
