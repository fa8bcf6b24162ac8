"""All of a lifetime's functions, worked out from the few that its family writes.

The rest of the package works on a ``Law``, in log time x = log(t), where nothing overflows; or
for a family on the whole line, in x = t. H, or ``cumhaz``, is the cumulative hazard. H(T) is a unit
exponential for every lifetime, which is why one sampler and one quadrature serve them all.
"""

import functools
from collections.abc import Callable, Mapping
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.loops import varying_alike
from jaxcens.core.pytree import in_range, ranges_of, unchecked
from jaxcens.core.types import Scalar, Tree
from jaxcens.lifetimes.hooks import IN_LOG_TIME, IN_TIME, Hooks, Member, hooks_of, running
from jaxcens.lifetimes.structure import RecipeProtocol
from jaxcens.numerics.elementary import log, log1mexp, log1p
from jaxcens.numerics.logspace import at_least, epsilon, log_complement, log_largest, safe_log
from jaxcens.numerics.rewrite import is_piecewise, with_stable_functions
from jaxcens.numerics.search.roots import find_root
from jaxcens.numerics.time_axes import Axis

Curve = Callable[[Array], Array]
MOST_OUTSIDE = 1e-6  # the chance that a family may put outside its support, and still be simulated
INF = jnp.inf
_QUICK_TERMS = "quick_likelihood_terms_at_log"


def _constant_ends(support: object) -> tuple[float, float]:
    """Each end of a declared support that is a plain number. Any other counts as 0."""
    pair = support if isinstance(support, tuple | list) and len(support) == 2 else (0, 0)
    low, high = (x if isinstance(x, int | float) else 0 for x in pair)
    return low, high


def _slope(f: Curve, x: Array) -> Array:
    return jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


def _capped(f: Curve, x: Array, certain: Array, harmless: float) -> Array:
    """``f(x)``, but inf where failure is ``certain``. There ``f`` sees a ``harmless`` value."""
    return jnp.where(certain, INF, f(jnp.where(certain, harmless, x)))


def _not_rounded_below_zero(cumhaz: Array) -> Array:
    """H from a survival that has rounded to just over 1 is set to 0, and keeps its derivatives."""
    is_rounding = (cumhaz < 0) & (cumhaz > -(epsilon() ** 0.5))
    return cumhaz - lax.stop_gradient(jnp.where(is_rounding, cumhaz, 0))


_CUMHAZ_FROM: dict[str, Curve] = {
    "cumulative_hazard": lambda h: h,
    "logsf": lambda y: -y,
    "sf": lambda s: -safe_log(s),
    "logcdf": lambda y: _capped(lambda y: -log1mexp(-y), y, y >= 0, -1),
    "cdf": lambda p: _capped(lambda p: -log1p(-p), p, p >= 1, 0),
}


class Law:
    """One lifetime's distribution in log time: by its family's formulas, or by an ancestor's."""

    def __init__(self, life: Member, hooks: Hooks | None = None) -> None:
        self.hooks = hooks or hooks_of(type(life))
        self.written = self.hooks.written
        self.recipe = cast(RecipeProtocol | None, self.written.get("built_recipe"))
        if self.hooks.definer is None:
            raise TypeError(f"{type(life).__name__} must define one of {', '.join(IN_TIME)}")
        # An ancestor's formulas call one another, and must not reach those of the subclass.
        is_borrowed = IN_LOG_TIME in self.written and self.hooks.family is not type(life)
        self.life: Tree = unchecked(self.hooks.family, **vars(life)) if is_borrowed else life

    def call(self, name: str, life: Member, *arguments: Array) -> Array:
        """Run a hook as it was written."""
        with running(type(life), self.hooks.definer if name in IN_TIME else None):
            return jnp.asarray(self.written[name](life, *arguments), float)

    def run(self, name: str, *arguments: Array) -> Array:
        """Run a hook that a user may have written with JAX's slower or less smooth functions."""
        return with_stable_functions(functools.partial(self.call, name), self.life, *arguments)

    # The support

    @functools.cached_property
    def _declared_support(self) -> Tree:
        declared = (
            None if "support" in ranges_of(self.life) else getattr(self.life, "support", None)
        )
        return declared() if callable(declared) else declared

    @property
    def support(self) -> tuple[Scalar, Scalar] | None:
        """The least and greatest lifetime, if the family declares any but the whole line."""
        declared = self._declared_support
        return None if _constant_ends(declared) == (-INF, INF) else declared

    @functools.cached_property
    def axis(self) -> Axis:
        """The whole line, if the support starts at -inf."""
        if self.recipe:
            return self.recipe.axis
        # Formulas in x keep the meaning that they had in the class that wrote them.
        written_for = IN_LOG_TIME in self.written and getattr(self.hooks.definer, "support", None)
        return Axis(-INF in (_constant_ends(x)[0] for x in (self._declared_support, written_for)))

    @property
    def ends(self) -> tuple[Scalar, Scalar]:
        """The least and the greatest lifetime: those of its axis, unless the family says so."""
        if self.recipe:
            return self.recipe.ends(self.life)
        return (float(self.axis.origin), INF) if self.support is None else self.support

    @property
    def has_cure_fraction(self) -> bool:
        """Whether the family lets some units never fail."""
        return bool(self.recipe and self.recipe.has_cure_fraction)

    @property
    def total_hazard(self) -> Scalar:
        """H at time inf, which is finite only if some units never fail."""
        return (
            self.recipe.total_hazard(self.life) if self.recipe and self.has_cure_fraction else INF
        )

    def reachable(self, log_cumhaz: Scalar) -> Scalar:
        """A log H near 0, lowered if need be to a value that the lifetime does reach."""
        if not self.has_cure_fraction:
            return log_cumhaz
        return log_cumhaz + jnp.minimum(0, jnp.log(at_least(self.total_hazard, 1e-30) / 20))

    def breaks(self) -> list[Array]:
        """Log times at which an integral should be cut, since the hazard is not smooth there."""
        return self.recipe.breaks(self.life) if self.recipe else []

    def _middle(self) -> Array:
        low, high = self.ends
        if self.axis.is_signed:
            a, b = (jnp.where(jnp.isfinite(end), end, 0) for end in (low, high))
            inward = 1.0 * (low > -INF) - 1.0 * (high < INF)
            return jnp.where(inward == 0, (a + b) / 2, a + b + inward * (1 + abs(a + b)))
        return jnp.where(high < INF, (low + jnp.where(high < INF, high, 0)) / 2, 2 * low + 1.0)

    def on_support(
        self, f: Curve, t: Array, below: float, above: Scalar, closed: bool = False
    ) -> Array:
        """``f(t)`` inside the support, and at its ends if ``closed``; else the given limits."""
        low, high = self.ends
        inside = (t >= low) & (t <= high) & (abs(t) < INF) if closed else (t > low) & (t < high)
        value = f(jnp.where(inside, t, lax.stop_gradient(self._middle())))
        return jnp.where(inside, value, jnp.where(t > low, above, below))

    def _in_log_time(self, f: Curve, x: Array, below: float, above: float) -> Array:
        if self.support is None:
            return f(x)
        return self.on_support(lambda t: f(self.axis.x(t)), self.axis.time(x), below, above)

    def _in_time(self, f: Curve, x: Array, below: float, above: float) -> Array:
        t = self.axis.time(x)
        return f(t) if self.support is None else self.on_support(f, t, below, above)

    @property
    def _is_whole(self) -> bool:
        """Whether the family is written in log time, and so for every time on its axis."""
        return IN_LOG_TIME in self.written and self.support is None

    def mass_outside_support(self) -> tuple[Array, Array]:
        """The chances that the formula leaves before the support starts, and after it ends."""
        if self._is_whole:
            return jnp.zeros(()), jnp.zeros(())
        still, shape = Law(lax.stop_gradient(self.life), self.hooks), in_range(self.life).shape
        low, high = (jnp.broadcast_to(jnp.asarray(end, float), shape) for end in still.ends)
        before, after = -jnp.expm1(-still._cumhaz(low)), jnp.exp(-still._cumhaz(high))
        return jnp.nan_to_num(before), jnp.where(high < INF, jnp.nan_to_num(after), 0)

    def is_proper(self) -> Array:
        """Elementwise, whether the parameters are in range and every unit fails in the support."""
        if self.recipe:
            return in_range(self.life) & self.recipe.is_proper(self.life)
        if self._is_whole:
            return in_range(self.life)
        return in_range(self.life) & (jnp.maximum(*self.mass_outside_support()) <= MOST_OUTSIDE)

    # From formulas in time

    @functools.cached_property
    def sources(self) -> list[str]:
        """The formulas in time that H is computed from: one, or one for each tail."""
        names = [x for x in IN_TIME if x in self.written and IN_LOG_TIME not in self.written]
        return names[:2] if names[:1] == ["sf"] else names[:1]

    def _cumhaz(self, t: Array) -> Array:
        """H at time t, from whichever formulas the family wrote, with no regard to the support."""
        if IN_LOG_TIME in self.written:
            return jnp.exp(self.written[IN_LOG_TIME](self.life, self.axis.x(t)))
        upper, *lower = (_CUMHAZ_FROM[name](self.smooth(name, t)) for name in self.sources)
        return _not_rounded_below_zero(jnp.where(upper < 0.7, lower[0], upper) if lower else upper)

    def smooth(self, name: str, t: Array) -> Array:
        """A written function, with derivatives of 0 wherever no unit can have failed yet.

        A piecewise formula such as maximum(t - 1, 0) ** shape has NaN derivatives there.
        """
        formula = functools.partial(self.call, name)
        if name not in IN_TIME or not is_piecewise(formula, self.life, t):
            return self.run(name, t)
        leaves, structure = jax.tree.flatten(self.life)

        def at(t: Array, *leaves: Array) -> Array:
            return with_stable_functions(formula, jax.tree.unflatten(structure, leaves), t)

        def guarded(*inputs: Array) -> Array:
            t, *leaves = still = lax.stop_gradient(inputs)
            value, slope = jax.jvp(lambda t: at(t, *leaves), (t,), (jnp.ones_like(t),))
            idle = (_CUMHAZ_FROM[name](value) == 0) & ~(abs(slope) > 0)
            held = (jnp.where(idle, *pair) for pair in zip(still, inputs, strict=True))
            return jnp.where(idle, value, at(*held))

        return jnp.vectorize(guarded)(t, *(jnp.asarray(leaf, float) for leaf in leaves))

    # Functions of log time

    def _formula(self, name: str, x: Array, below: float, above: float) -> Array:
        return self._in_log_time(functools.partial(self.written[name], self.life), x, below, above)

    def cumulative(self, x: Array) -> Array:
        """The cumulative hazard H at log time x."""
        if IN_LOG_TIME not in self.written:
            return self._in_time(self._cumhaz, x, 0, INF)
        if "cumulative_hazard_at_log" in self.written:
            return self._formula("cumulative_hazard_at_log", x, 0, INF)
        return jnp.exp(self.log_cumulative(x))

    def log_cumulative(self, x: Array) -> Array:
        """The log of the cumulative hazard at log time x."""
        if IN_LOG_TIME in self.written:
            return self._formula(IN_LOG_TIME, x, -INF, INF)
        if self.sources == ["logcdf"]:
            return self._in_time(lambda t: log_complement(self.smooth("logcdf", t)), x, -INF, INF)
        return safe_log(self.cumulative(x))

    def log_hazard(self, x: Array) -> Array:
        """The log of the hazard h(t) at log time x."""
        if "log_hazard_at_log" in self.written:
            return self._formula("log_hazard_at_log", x, -INF, -INF)
        if IN_LOG_TIME in self.written or self.sources == ["logcdf"]:
            log_rate = safe_log(_slope(self.log_cumulative, x)) + self.log_cumulative(x)
        else:
            log_rate = safe_log(_slope(self.cumulative, x))
        return log_rate - self.axis.log_pace(x)

    def log_hazard_at_zero(self) -> Array:
        """The limit of the log hazard at time 0, read off its trend just above 0."""
        shape = in_range(self.life).shape
        probes = log_largest() * jnp.array([-0.3, -0.4]).reshape(2, *[1] * len(shape))
        near, nearer = self.log_hazard(probes + jnp.zeros(shape))
        return jnp.where(abs(nearer - near) < 1e-4, nearer, jnp.where(nearer > near, INF, -INF))

    @property
    def is_from_cdf(self) -> bool:
        """Whether the family is written as F, so that H loses its digits in the upper tail."""
        return self.sources in (["cdf"], ["logcdf"])

    def log_density_from_cdf(self, x: Array) -> Array:
        """The log of the density f(t) at log time x, for a family that is written as F."""
        (name,) = self.sources
        given = functools.partial(
            self._in_time, functools.partial(self.smooth, name), below=0, above=0
        )
        log_slope = safe_log(_slope(given, x)) - self.axis.log_pace(x)
        return log_slope + (given(x) if name == "logcdf" else 0)

    @property
    def has_quick_formula(self) -> bool:
        """Whether the family has a short formula for its likelihood, which may give NaN."""
        return _QUICK_TERMS in self.written and self.support is None

    def log_likelihood(
        self, x: Array, failed: Array, leaving: Array, quickly: bool = False
    ) -> Array:
        """Each row's log-likelihood: log h for each exact failure, less H for each unit leaving.

        A family may write log f and log S for this, where they take less work than h and H do.
        """
        hook = self.written.get(_QUICK_TERMS if quickly else "likelihood_terms_at_log")
        if terms := hook and self.support is None and hook(self.life, x):
            counts = failed, leaving - failed
            density, survival = (
                jnp.where(count > 0, count * y, 0) for count, y in zip(counts, terms, strict=True)
            )
            return density + survival
        if self.is_from_cdf:
            densities = jnp.where(failed > 0, failed * self.log_density_from_cdf(x), 0)
            return densities - (leaving - failed) * jnp.where(
                leaving > failed, self.cumulative(x), 0
            )
        return jnp.where(failed > 0, failed * self.log_hazard(x), 0) - leaving * self.cumulative(x)

    # Inverses

    def log_time(self, log_cumhaz: Array) -> Array:
        """The log time at which the log of the cumulative hazard reaches a value."""
        if "log_time_at_log" in self.written:
            return self.written["log_time_at_log"](self.life, log_cumhaz)
        still = Law(lax.stop_gradient(self.life), self.hooks)
        start = still.rough_log_time(lax.stop_gradient(log_cumhaz))
        return find_root(
            lambda x: self.log_cumulative(x) - log_cumhaz, varying_alike(start, self.life)
        )

    def rough_log_time(self, log_cumhaz: Array) -> Array:
        """A start for the search in ``log_time``. An exact ``ppf`` ends that search at once."""
        middle = self.axis.x(self._middle()) + jnp.zeros_like(log_cumhaz)
        if "ppf" not in self.written:
            return middle
        try:
            t = self.run("ppf", -jnp.expm1(-jnp.exp(log_cumhaz)))
        except TypeError:  # not written in JAX
            return middle
        return jnp.where((t > self.ends[0]) & (t < self.ends[1]), self.axis.x(t), middle)

    def sampled_log_time(self, cumhaz: Array) -> Array:
        """The log time at which H reaches a randomly drawn value, which is never extreme."""
        if "log_time_at" in self.written:
            return self.written["log_time_at"](self.life, cumhaz)
        return self.log_time(log(cumhaz))

    def time(self, cumhaz: Array) -> Array:
        """The time at which the cumulative hazard reaches ``cumhaz``."""
        inside = (cumhaz > 0) & (cumhaz < INF)
        time = self.axis.time(self.log_time(log(jnp.where(inside, cumhaz, 1))))
        time = jnp.where(inside, time, jnp.where(cumhaz > 0, self.ends[1], self.ends[0]))
        if not self._is_whole:
            before, after = self.mass_outside_support()
            lost = (-jnp.expm1(-cumhaz) < before) | (jnp.exp(-cumhaz) < after)
            time = jnp.where(
                inside & lost & (jnp.maximum(before, after) > MOST_OUTSIDE), jnp.nan, time
            )
        return jnp.where(cumhaz >= 0, time, jnp.nan)

    def guess(self, rough: Member) -> dict[str, Scalar]:
        """The parameters that the family offers, if any, for data that suit a rough lifetime."""
        hook: Tree = self.written.get("starting_guess")
        found = {} if hook is None else hook.__get__(self.life, type(self.life))(rough)
        found = getattr(found, "params", found)
        return dict(
            found if isinstance(found, Mapping) else zip(ranges_of(self.life), found, strict=True)
        )
